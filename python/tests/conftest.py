import pytest
from support import BUNDLED, real_tokenizer, serve

from tcrm import Client


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TCRM_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("HF_DATASETS_CACHE", str(tmp_path_factory.mktemp("datasets")))
        yield


@pytest.fixture(scope="session")
def url(private_cache):
    with serve(BUNDLED) as address:
        yield address


@pytest.fixture
def client(url):
    with Client(url) as opened:
        yield opened


@pytest.fixture(scope="session")
def tokenizer():
    return real_tokenizer("bundled")
