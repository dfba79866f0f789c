"""Makes tensorflow-datasets fail within seconds when it can't download.

Left alone it retries a dead connection for minutes and has no timeout. It has no setting for
either, so this module holds our only uses of its private names.
"""

from contextlib import AbstractContextManager
from typing import Any

from keras_prunetrain.data.errors import DataError
from keras_prunetrain.internals.journal import overridden

CONNECT_SECONDS = 5.0
_STALL_SECONDS = 60.0
# A server that answers so is there, and the download retries it.
_RETRIED = (500, 502, 503, 504)


def without_gcs() -> AbstractContextManager[Any]:
    """Stops the look-ups in Google's bucket, which stall on a machine with no network."""
    from tensorflow_datasets.core.utils import gcs_utils

    return overridden(gcs_utils, _is_gcs_disabled=True)


def ensure_prepared(builder: Any, name: str) -> None:
    """Downloads and prepares the builder's data set, unless that has been done."""
    if builder.is_prepared():
        return
    import requests  # type: ignore[import-untyped]
    from tensorflow_datasets.core.download import DownloadConfig, downloader

    open_url = downloader._open_url
    failures: list[Exception] = []

    def open_reachable_url(url: str, **kwargs: Any) -> Any:
        if failures:  # Don't wait out a timeout for each of many files.
            raise failures[0]
        if url.startswith("http"):
            try:
                # One try without retries, by the same route (proxies too) as the download.
                with requests.get(url, stream=True, timeout=CONNECT_SECONDS, **kwargs) as response:
                    if response.status_code not in _RETRIED:
                        response.raise_for_status()
            except requests.RequestException as error:
                answer = error.response
                cause = type(error).__name__ if answer is None else f"HTTP {answer.status_code}"
                failures.append(ConnectionError(f"can't download {url} ({cause})"))
                raise failures[0] from error
            kwargs["timeout"] = (CONNECT_SECONDS, _STALL_SECONDS)
        return open_url(url, **kwargs)

    try:
        with overridden(downloader, _open_url=open_reachable_url):
            builder.download_and_prepare(download_config=DownloadConfig(try_download_gcs=False))
    except Exception as error:  # Builders are other people's code, and raise anything.
        raise DataError(
            f"The data set {name} is not in {builder.data_dir}, and preparing it failed: "
            f"{first_lines(failures[0] if failures else error)} Fix that and run again, or "
            "prepare it on another machine and point --data_dir at a copy. --dataset also takes "
            "an image folder, an .npz file or `sample`, none of which needs a network."
        ) from error


def first_lines(error: Exception) -> str:
    """The start of another library's message, as one sentence."""
    text = " ".join(str(error).split()) or type(error).__name__
    return text[:700].rstrip(".") + "."
