import pytest
from view.browser import chromium_page

_OWN = ("data:", "blob:", "about:", "http://127.0.0.1:", "ws://127.0.0.1:")


@pytest.fixture
def page(tmp_path):
    """Every request is logged. A page may ask only for loopback, or for itself."""
    asked = []
    with chromium_page() as page:
        page.on("request", lambda request: asked.append(request.url))
        page.on("websocket", lambda socket: asked.append(socket.url))
        yield page
    files = [path.as_uri() for path in tmp_path.glob("*.html")]
    assert asked
    assert [url for url in asked if not url.startswith(_OWN) and url not in files] == []
