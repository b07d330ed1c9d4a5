"""The report's style sheet, for screens and for paper."""

STYLE = """
:root { color-scheme: light; }
body { font: 15px/1.5 system-ui, "Segoe UI", Helvetica, Arial, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 1000px; margin: 0 auto; padding: 28px 24px 60px; overflow-wrap: anywhere; }
h1 { font-size: 26px; line-height: 1.25; margin: 0 0 18px; }
h2 { font-size: 20px; color: #17507d; border-bottom: 2px solid #17507d; margin: 40px 0 16px; }
h3 { font-size: 17px; margin: 30px 0 8px; }
p { margin: 8px 0; }
code, pre { font-family: ui-monospace, Menlo, Consolas, "DejaVu Sans Mono", monospace; font-size: 0.87em; }
pre { background: #f6f7f8; padding: 12px 14px; margin: 8px 0; overflow-x: auto; line-height: 1.4; }
#verdict { border-left: 8px solid; padding: 8px 18px; }
#verdict.good { border-color: #2b7d4f; background: #edf7f0; }
#verdict.doubtful { border-color: #b7791f; background: #fdf6e3; }
#verdict.bad { border-color: #a3162b; background: #fcecee; }
.headline { font-size: 19px; font-weight: 700; }
.problems { margin: 8px 0; padding-left: 22px; }
h3 + .problems { border-left: 4px solid #b7791f; background: #fdf6e3; padding: 8px 12px 8px 30px; }
.note { border: 2px solid #1a1a1a; padding: 10px 18px; margin: 12px 0; font-weight: 700;
  white-space: pre-line; }
.missing { border: 1px dashed #a3162b; padding: 10px 14px; box-sizing: border-box; }
nav { display: flex; flex-wrap: wrap; gap: 2px 20px; margin-top: 14px; font-size: 14px; }
a { color: #17507d; }
.row { display: flex; flex-wrap: wrap; gap: 6px 28px; align-items: flex-start; }
.row > * { flex: 0 1 auto; max-width: 100%; box-sizing: border-box; }
.row > .half, .row > .missing { flex-basis: calc(50% - 14px); }
figure { margin: 10px 0 14px; }
figure.half { max-width: 486px; }
figure.wide { width: 100%; }
img { width: 100%; display: block; }
figcaption { font-size: 13px; color: #444; margin-top: 4px; }
.table { overflow-x: auto; margin: 8px 0 16px; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; min-width: 260px; }
caption { text-align: left; font-weight: 700; padding-bottom: 4px; }
th, td { padding: 2px 0 2px 22px; text-align: right; white-space: nowrap; vertical-align: top; }
th:first-child { text-align: left; padding-left: 0; }
thead th { border-bottom: 1px solid #1a1a1a; font-weight: 600; white-space: normal; vertical-align: bottom;
  overflow-wrap: normal; max-width: 9em; }
tbody th { font-weight: 400; white-space: normal; min-width: 9em; overflow-wrap: break-word; max-width: 30em; }
tbody tr { border-bottom: 1px solid #e3e3e3; }
.words td, .words th { text-align: left; }
.words td { white-space: normal; }
summary { cursor: pointer; padding: 3px 0; color: #17507d; }
@media screen and (max-width: 700px) { .row > .half, .row > .missing { flex-basis: 100%; } }
@media print {
  body { font-size: 12px; padding: 0; }
  table { font-size: 11px; }
  figcaption { font-size: 10.5px; }
  nav { display: none; }
  pre { white-space: pre-wrap; }
  figure, tr, pre, #verdict { break-inside: avoid; }
  h2, h3, caption { break-after: avoid; }
}
"""
