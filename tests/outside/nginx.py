"""The manual's nginx configuration, inside a site that serves it under /lace/."""

import re
from pathlib import Path

MANUAL = (Path(__file__).resolve().parents[2] / "docs/reference/operations.md").read_text()
[LOCATION] = re.findall(r"^```nginx\n(.*?)^```", MANUAL, flags=re.MULTILINE | re.DOTALL)
MANUAL_SERVER = "http://127.0.0.1:8080"
TEMPORARY = "".join(f"{kind}_temp_path {kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])


def configure(folder: str, port: int, server: str = MANUAL_SERVER) -> list[str]:
    """Writes the configuration into `folder`, and returns the command that runs nginx on `port` in front of `server`."""
    # The site around the manual's block compresses everything, and has a rule of its own for scripts.
    site = f"""
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off; gzip on; gzip_types *; {TEMPORARY}
    server {{
        listen 127.0.0.1:{port};
        location ~ \\.js$ {{ return 404; }}
        {LOCATION.replace(MANUAL_SERVER, server)}
    }}
}}
"""
    Path(folder, "nginx.conf").write_text(site)
    return ["/usr/sbin/nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
