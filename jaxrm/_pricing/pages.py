"""Fill a template in `templates/`. Every value is escaped, so users' text stays text."""

import base64

import jinja2

import jaxrm
from jaxrm._pricing.wording import money, rounded

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxrm._pricing"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {
    "money": money,
    "rounded": rounded,
    "base64": lambda text: base64.b64encode(text.encode()).decode(),
}


def render(template: str, *, title: str, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(values, title=title, version=jaxrm.__version__)
