"""Run the code of the tutorials in docs/tutorials. Each leaves its picture in the current folder."""

import re
from pathlib import Path

for page in sorted(Path(__file__).parents[1].glob("docs/tutorials/*.md")):
    print(f"\n{page.name}", flush=True)
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M))
    exec(compile(code, page.name, "exec"), {})
    assert Path(f"{page.stem}.png").exists()
