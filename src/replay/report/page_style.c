#include "replay/report/page.h"

/* Told apart by most people who see few colours, on both backgrounds. */
static const char *const colours[PAGE_COLOURS] = {"#e69f00", "#009e73", "#cc79a7", "#2f7de1",
                                                  "#56c4e9", "#d5400e", "#9aa61a", "#8a5cd6"};

static const char layout[] =
    ":root{color-scheme:light dark;--page:#f5f6f8;--card:#fff;--ink:#1b2330;--soft:#5b6676;"
    "--rule:#e1e5eb;--accent:#1a62c4;--tint:#edf4fe;--good:#0a7a52}\n"
    "@media(prefers-color-scheme:dark){:root{--page:#12161c;--card:#1b212a;--ink:#e6eaf0;"
    "--soft:#9aa6b6;--rule:#303946;--accent:#79b0fa;--tint:#1e2c40;--good:#5fd3a5}}\n"
    "*{box-sizing:border-box}\n"
    "body{margin:0 auto;max-width:1140px;padding:28px 20px;background:var(--page);"
    "color:var(--ink);font:15px/1.5 system-ui,sans-serif}\n"
    "h1{margin:0;font-size:26px;overflow-wrap:anywhere}\n"
    "h2{margin:0;font-size:18px}\n"
    "p,li{color:var(--soft);overflow-wrap:anywhere}\n"
    "p{margin:4px 0 12px}\n"
    "ul{margin:14px 0 0;padding-left:20px}\n"
    "section{margin-top:18px;padding:20px 24px;background:var(--card);"
    "border:1px solid var(--rule);border-radius:10px}\n"
    "dl{display:flex;flex-wrap:wrap;gap:8px 32px;margin:14px 0 0}\n"
    "dt{color:var(--soft);font-size:13px}\n"
    "dd{margin:0}\n"
    "pre{margin:0;padding:12px 16px;background:var(--tint);border-left:4px solid var(--accent);"
    "border-radius:6px;font-size:16px;white-space:pre-wrap;user-select:all}\n"
    ".gains{display:grid;grid-template-columns:repeat(auto-fit,minmax(150px,1fr));margin-top:18px}"
    "\n"
    ".gains b{display:block;font-size:26px;line-height:1.25}\n"
    ".gains small{color:var(--soft);font-size:13px}\n"
    ".better{color:var(--good)}\n";

static const char table[] =
    ".scroll{overflow-x:auto}\n"
    "table{width:100%;border-collapse:collapse;font-size:13.5px;font-variant-numeric:tabular-nums}"
    "\n"
    "th,td{padding:6px;text-align:right;white-space:nowrap;border-bottom:1px solid var(--rule)}\n"
    "thead th{color:var(--soft);font-weight:500;line-height:1.25;cursor:help}\n"
    "tbody th{text-align:left;font-weight:600}\n"
    "tr.chosen{background:var(--tint)}\n"
    "tr.first>*{border-top:2px solid var(--soft)}\n"
    "td.best{color:var(--good);font-weight:700}\n"
    "td i{display:block;height:3px;margin:2px 0 0 auto;background:var(--c);opacity:.75}\n"
    "tbody th:before,.key span:before{content:'';display:inline-block;width:10px;height:10px;"
    "margin-right:6px;border-radius:3px;background:var(--c)}\n";

static const char charts[] =
    ".charts{display:grid;grid-template-columns:1fr 1fr;gap:12px 28px}\n"
    "figure{margin:0;min-width:0}\n"
    "figcaption{font-weight:600;font-size:14px}\n"
    ".wide{grid-column:1/-1;overflow-x:auto}\n"
    ".wide svg{min-width:720px}\n"
    "svg{display:block;width:100%}\n"
    "svg text{fill:var(--soft);font-size:12px}\n"
    ".grid{stroke:var(--rule)}\n"
    ".line{fill:none;stroke:var(--c);stroke-width:1.7;stroke-linejoin:round}\n"
    ".line.chosen{stroke-width:2.6}\n"
    "path.mark{stroke:var(--ink);stroke-dasharray:4 4}\n"
    "svg text.mark{fill:var(--ink);font-weight:600}\n"
    ".bare{--c:var(--soft)}\n"
    ".line.bare{stroke-dasharray:6 4}\n"
    ".key{display:flex;flex-wrap:wrap;margin:0 0 10px;font-size:14px}\n"
    ".key span{padding-right:18px;cursor:default}\n"
    "section:has(.key span:hover) .line:not(.bare){opacity:.12}\n"
    "@media(max-width:760px){.charts{grid-template-columns:1fr}section{padding:14px}}\n"
    "@media print{body{background:none}section{break-inside:avoid}}\n";

void page_style(FILE *out)
{
    (void)fprintf(out, "<style>\n%s%s%s", layout, table, charts);
    for (unsigned i = 0; i < PAGE_COLOURS; i++)
        (void)fprintf(out, ".c%u{--c:%s}\n", i, colours[i]);
    for (unsigned i = 0; i < STUDY_MAX_SIZES; i++)
        (void)fprintf(out, "section:has(.key span.s%u:hover) .line.s%u{opacity:1}\n", i, i);
    (void)fputs("</style>\n", out);
}
