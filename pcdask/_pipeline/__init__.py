"""From what a user asks for to finished variables: recipe, plan, execution and resume."""
