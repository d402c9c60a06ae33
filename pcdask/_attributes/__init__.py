"""Each attribute's definition: its options, halo, cost and public function."""
