"""Write the output folders of an earlier commit into a tar file, which keeps their dates. See README.md."""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path


def clinmorph(words):
    subprocess.run([sys.executable, "-m", "clinmorph", *words.split()], check=True)


shutil.copytree(Path(__file__).parent / "v1/pair", "pair")
Path("t.csv").write_text("id,image,labels\na,pair/scan.nii.gz,pair/scan_labels.nii.gz\n")
options = "--method affine --to pair/target.nii.gz --labels pair/target_labels.nii.gz" + " --bids" * (
    "--bids" in sys.argv
)
clinmorph(f"register pair/scan.nii.gz -o one {options}")
clinmorph(f"register t.csv -o cohort {options}")
clinmorph("evaluate cohort -o evaluation")
for path in [*Path("evaluation").glob("figures/*"), Path("evaluation/report.html")]:
    status = path.stat()
    path.write_text("")  # a megabyte that nothing reads
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
with tarfile.open(sys.argv[1], "w:xz") as archive:
    for path in sorted(Path().iterdir()):
        archive.add(path)
