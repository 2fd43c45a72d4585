import ast
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
FOREIGN = {
    "_get_source",
    "_asdict",
    "_fields",
    "_make",
    "_replace",
    "_getframe",
    "_max_episode_steps",
    "_cliff",
}


def private_names(path):
    """The underscored names that a file defines, and those that it reads from elsewhere."""
    defined, read = set(), set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self":
            defined.add(node.attr)
        elif isinstance(node, ast.Attribute | ast.alias):
            read.add(node.attr if isinstance(node, ast.Attribute) else node.name)
    return defined, {name for name in read if name[0] == "_" and not name.endswith("__")}


def test_no_module_reads_another_packages_private_names():
    files = [
        path for top in ("riskdp_gym", "planners", "scripts") for path in (ROOT / top).rglob("*.py")
    ]
    names = {path: private_names(path) for path in files}
    for path, (_, read) in names.items():
        own = set().union(*(names[other][0] for other in files if other.parent == path.parent))
        assert read - own - FOREIGN == set(), path


def test_kernels_run_as_plain_python():
    program = """
import gymnasium as gym, planners, riskdp_gym as rg
problem = rg.load_problem("paper")
plan = planners.solve(problem, 20)
env = gym.make("riskdp_gym/RiskConstrained-v0", budget=1.2, grid=plan.grid)
learner = rg.ControlOnly(env)
learner.reset(seed=0), learner.step(0), rg.validate(env, plan, 100)
print(f"{rg.evaluate(env, plan).cost:.2f} {planners.lower_bound(problem, 100).value(0, 1.2):.2f}")
for risk in ("cvar:0.5", "evar:0.5", "expectation"):
    small = rg.load_problem("random", states=4, horizon=3, risk=risk)
    planners.solve_to_gap(small.replace(horizon=5), 0.5)
    planners.gap(planners.solve_adaptive(small, 5), planners.lower_bound(small, 5))
"""
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", program]
    result = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    assert result.stdout.strip() == "8.57 8.48", result.stderr
    assert result.returncode == 0, result.stderr
