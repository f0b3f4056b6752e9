"""The list of kernels to compile first is that of a default run."""

import subprocess
import sys

SCRIPT = """
import sys
from numba.extending import is_jitted
import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.atlas.demo_scan import make_demo_scan
from clinmorph.warm_up import warm_up

def compiled():
    modules = [module for name, module in sys.modules.items() if name.startswith("clinmorph")]
    kernels = (one for module in modules for one in vars(module).values() if is_jitted(one))
    return {(one.__name__, types) for one in kernels for types in one.signatures}

warm_up(lambda *_: None)
scan, listed = make_demo_scan(load_atlas())[0], compiled()
clinmorph.register(scan).save(sys.argv[1])
print(sorted({name for name, _ in compiled() - listed} - {"pose_matrix"}), len(listed) > 20)
"""


def test_a_default_run_needs_no_kernel_but_the_listed_ones_and_their_parts(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / "out"], capture_output=True, text=True)
    assert done.stdout.strip() == "[] True", done.stderr
