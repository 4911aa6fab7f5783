"""How much longer `modelc check` takes on a small model when it is built on the standard library.

python benchmarks/libraries.py FOLDER
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PLAIN = "model M Real v(start = 0, fixed = true); equation der(v) = 1 - v; end M;"
ON_THE_LIBRARY = {
    "RC circuit": """model M
  import Modelica.Electrical.Analog.*;
  Sources.StepVoltage source(V = 1);
  Basic.Resistor r(R = 1);
  Basic.Capacitor c(C = 1, v(fixed = true));
  Basic.Ground g;
equation
  connect(source.p, r.p); connect(r.n, c.p);
  connect(c.n, source.n); connect(source.n, g.p);
end M;""",
    "PID loop": """model M
  import Modelica.Blocks.*;
  Sources.Step step;
  Continuous.LimPID control(yMax = 5);
  Continuous.FirstOrder plant(T = 0.5);
equation
  connect(step.y, control.u_s);
  connect(control.y, plant.u);
  connect(plant.y, control.u_m);
end M;""",
    "pendulum": """model M
  import Modelica.Mechanics.MultiBody.*;
  inner World world;
  Joints.Revolute joint(phi(fixed = true), w(fixed = true));
  Parts.Body body(m = 1, r_CM = {0.5, 0, 0});
equation
  connect(world.frame_b, joint.frame_a);
  connect(joint.frame_b, body.frame_a);
end M;""",
}


def seconds(text: str, library: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "M.mo")
        path.write_text(text, encoding="utf-8")
        command = [str(Path(sys.executable).with_name("modelc")), "check", str(path)]
        began = time.perf_counter()
        environment = os.environ | {"MODELICAPATH": library}
        subprocess.run(command, check=True, capture_output=True, env=environment)
        return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="holds the Modelica Standard Library")
    parser.add_argument("--runs", type=int, default=5)
    arguments = parser.parse_args()
    cases = [(PLAIN, ""), *((text, arguments.folder) for text in ON_THE_LIBRARY.values())]
    rounds = [[seconds(*case) for case in cases] for _ in range(arguments.runs)]
    plain, *others = map(min, zip(*rounds, strict=True))
    print(f"without a library: {plain:.2f} s")
    for name, each in zip(ON_THE_LIBRARY, others, strict=True):
        print(f"{name}: {each:.2f} s, {each / plain:.2f} times as long")


if __name__ == "__main__":
    main()
