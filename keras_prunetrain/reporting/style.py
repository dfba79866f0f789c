"""The report's style sheet."""

STYLE = """
* { box-sizing: border-box; }
body { margin: 0 auto; max-width: 1280px; padding: 22px 28px 40px; background: #f4f6f9;
  color: #172033; font: 14px/1.45 system-ui, "Segoe UI", Helvetica, Arial, sans-serif;
  overflow-wrap: break-word; print-color-adjust: exact; }
h1, h2, h3, p, figure { margin: 0; }
h1, h2 { font-size: 24px; line-height: 1.25; letter-spacing: -.01em; }
h3 { display: flex; justify-content: space-between; align-items: center; margin-bottom: 6px;
  font-size: 14px; }
a { color: inherit; text-decoration-color: #b6bfce; }
main, article, .stack { display: grid; gap: 12px; grid-template-columns: minmax(0, 1fr);
  align-content: start; }
main > article:not(:first-child) { margin-top: 28px; padding-top: 24px;
  border-top: 2px solid #d5dae3; }
header p, .note, .legend, small, th, .cards span, figcaption span { color: #5b6577; }
.note { margin: 6px 0; font-size: 13px; }
.note strong { color: #172033; }
.panel { min-width: 0; padding: 12px 14px; background: #fff; border: 1px solid #e1e5ec;
  border-radius: 10px; }
.cards, .charts, .pair { display: grid; gap: 12px; }
.cards { grid-template-columns: repeat(auto-fit, minmax(165px, 1fr)); }
.cards span { display: block; font-size: 12px; }
.cards strong { font-size: 27px; line-height: 1.3; letter-spacing: -.02em; }
.charts { grid-template-columns: repeat(auto-fill, minmax(min(320px, 100%), 1fr)); }
.charts img { display: block; width: 100%; }
.charts .panel, figure, tr { break-inside: avoid; }
.pair { grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)); }
.badge { margin-left: 8px; padding: 1px 8px; border-radius: 9px; background: #eef1f5;
  color: #4b5565; font-size: 11px; font-weight: 500; white-space: nowrap; }
.measured { background: #dcf5e7; color: #0b6b3a; }
.estimated, .projected { background: #fdf1d8; color: #80500a; }
.gone { background: #fde4e1; color: #a3271b; }
.legend { display: flex; flex-wrap: wrap; gap: 0 12px; margin-top: 4px; font-size: 11.5px; }
.legend > * { min-width: 0; }
.key { unicode-bidi: isolate; }
.key i { display: inline-block; width: 15px; margin-right: 5px; vertical-align: middle; }
.detail { margin-left: auto; }
.scroll { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: 13px;
  font-variant-numeric: tabular-nums; }
th, td { padding: 4px 14px 4px 0; text-align: left; }
th { font-size: 12px; font-weight: 500; }
td { max-width: 360px; border-top: 1px solid #eef0f4; }
small { display: block; font-size: 11px; }
.layers td { width: 22%; padding-block: 2px; }
.layers td:nth-child(2) { width: 34%; }
.bar { display: flex; align-items: center; gap: 8px; min-width: 130px; }
.bar em { flex: 0 0 50px; font-style: normal; text-align: right; white-space: nowrap; }
td:nth-child(2) .bar em { flex-basis: 104px; text-align: left; }
.bar span { flex: 1; }
.bar b, .bar i { display: block; height: 9px; border-radius: 2px; }
.bar b { min-width: 3px; background: #dde2ea; }
.bar i { background: #2563eb; }
.scale { margin-bottom: 10px; column-gap: 22px; }
.scale i { display: inline-block; width: 12px; height: 12px; vertical-align: -2px; }
.maps { display: grid; gap: 12px; grid-template-columns: repeat(auto-fill, minmax(150px, 1fr)); }
.maps img { display: block; width: 100%; height: 96px; image-rendering: pixelated; }
.gallery { display: grid; gap: 12px; grid-template-columns: repeat(auto-fill, minmax(128px, 1fr)); }
.gallery img { display: block; width: 100%; border-radius: 4px; }
.matrix { width: auto; font-size: 11px; }
.matrix td { min-width: 27px; height: 24px; padding: 0 3px; border: 1px solid #fff;
  text-align: center; }
.matrix th { max-width: 130px; max-height: 110px; padding: 2px 6px; overflow: hidden;
  text-overflow: ellipsis; white-space: nowrap; }
.matrix th[scope=row] { text-align: right; }
.matrix th[scope=col] { writing-mode: vertical-rl; text-align: right; vertical-align: middle; }
figcaption { margin-top: 3px; font-size: 11.5px; line-height: 1.3; }
figcaption span { display: block; }
"""
