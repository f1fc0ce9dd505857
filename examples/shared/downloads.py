"""Downloads the published data sets, once, into a cache folder."""

import os
import sys
from pathlib import Path

HOST = "https://raw.githubusercontent.com"
# Each set's folder on the host, and its files' SHA-256. A commit's files never change.
SETS = {
    "blowflies": (
        "kingaa/pomp/a5fec2ae7959d292be2717db6d1858c50715aa02/data",
        {"blowflies.csv": "be3b4dffae2486ad2f4d37bfbf53103829a197caed1da7c367d7c212d1b6f70a"},
    ),
    "dacca": (
        "pypomp/pypomp/686667fab6a6c35816db210cdbcbfefd3af8dd61/pypomp/data/dacca",
        {
            "dacca.csv": "b3faafbc938dfa66add1c4e7486076a8e43f72acaa45645a083f395ec38cd6b8",
            "covars.csv": "a6620595d01c1f077dba0bf2eebe5b6d8a3faffbe28da41737dcdca8ee2e8028",
            "covart.csv": "7b5730c103129e9f7934011ecbedc428e3ffff972aebd6d4c2b19f67eed46bd2",
        },
    ),
    "economy": (
        "eph/tempered_pf/a25e9916042f3466a5e07718add10da355919436/include/tempered_pf/nkmp",
        {"us.txt": "7ef56eced56defcc32f072a1b19d02f41cc280aae68711430349cb0e9f411ade"},
    ),
    "intel": (
        "xiaofeng419/SLAM-2D-LIDAR-SCAN/d469252f5b33e574bd239ad2625779497ac1d4cc"
        "/DataSet/PreprocessedData",
        {
            "intel_gfs": "b530697cc8f82ff16b9f59f895e3fc7c158968fd6049f5546c01823e854db04e",
            "intel_corrected_log": (
                "dcec2826599b067bd272e6231d445476273b3076d869f5a975e94603227b5d4a"
            ),
        },
    ),
    "chorales": (
        "czhuang/JSB-Chorales-dataset/9a7f733ddb4ed91f48da64ac7f0f621c34aadd4d",
        {
            "jsb-chorales-quarter.json": (
                "2db9329f1881a1d3f49703ec556bf1d6f84b4f6c1d702c156536e93cf31e1c91"
            ),
        },
    ),
    "thalamus": (
        "nchopin/particles/8f2c4bfa85cc7a287c0fd36b13710bfe4bd41856/particles/datasets",
        {"thaldata.csv": "a248dafb6486d3bad5ec45d83ace4af254edf03f306759d73e0bcd0b2e6c0fea"},
    ),
}


def fetch(name):
    """The path of a data set's file, or of its folder if it has several files."""
    try:
        # Only here, so that a script that is given a path needs neither.
        import pooch
        import requests
    except ImportError:
        sys.exit("Downloading the data needs pooch. Run `pip install pooch`, or give a path.")

    source, checksums = SETS[name]
    cache = os.environ.get("TORCHSR_DATA") or pooch.os_cache("torchsr")
    folder = Path(cache, name).expanduser().absolute()
    addresses = {folder / file: f"{HOST}/{source}/{file}" for file in checksums}
    for path, address in addresses.items():
        checksum = checksums[path.name]
        try:
            # Pooch would replace such a file, but it may be the user's own work.
            if path.exists() and pooch.file_hash(path) != checksum:
                sys.exit(
                    f"{path} differs from the published file, {address}\nDelete it to download "
                    "it again, or give the script its path to use it as it is."
                )
            pooch.retrieve(address, checksum, path.name, folder)
        except requests.HTTPError as error:
            _ask_for(addresses, f"the server answered with status {error.response.status_code}")
        except requests.RequestException as error:
            _ask_for(addresses, f"the connection failed ({type(error).__name__})")
        except ValueError:
            _ask_for(addresses, f"what arrived as {path.name} has the wrong checksum")
        except OSError as error:
            sys.exit(
                f"Cannot keep the data in {folder}. Set TORCHSR_DATA to a folder that you can "
                f"write to.\n{error}"
            )
    return folder if len(addresses) > 1 else next(iter(addresses))


def _ask_for(addresses, reason):
    steps = "".join(
        f"  download {address}\n  and save it as {path}\n"
        for path, address in addresses.items()
        if not path.exists()
    )
    sys.exit(
        f"Cannot download the data: {reason}. To get it by hand,\n{steps}"
        "Then run this again. You can also give the script the path of a copy."
    )
