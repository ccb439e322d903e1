import { formatFigure } from './row.js';

/** Horizontal bars from zero, in panels that each have a scale of their own. */
export interface BarPanel {
  readonly title: string;
  readonly unit: string;
  readonly bars: readonly { readonly name: string; readonly value: number }[];
}

/** Lines over a shared pair of axes. */
export interface LinePanel {
  readonly title: string;
  readonly xLabel: string;
  readonly yLabel: string;
  readonly logX?: boolean;
  readonly series: readonly {
    readonly name: string;
    readonly dashed?: boolean;
    readonly points: readonly (readonly [x: number, y: number])[];
  }[];
}

/** A chart as plain data, so that it can travel in the benchmark's JSON. Names that start with `bigcache` stand out. */
export type Chart = { readonly title: string; readonly subtitle?: string } & (
  | { readonly kind: 'bars'; readonly panels: readonly BarPanel[] }
  | { readonly kind: 'lines'; readonly panels: readonly LinePanel[] }
);

const WIDTH = 840;
const MARGIN = 24;
const GUTTER = 32;
const HEADING_HEIGHT = 76;
const PANEL_TITLE_HEIGHT = 24;
const BAR_PITCH = 24;
const LINE_PANEL_HEIGHT = 230;
const LEGEND_HEIGHT = 28;
/** About the width of a character of the 13-pixel font. */
const CHARACTER_WIDTH = 7.2;

const INK = '#1f2328';
const MUTED = '#59636e';
const GRID = '#d8dee4';
const PEER_BAR = '#9aa4af';
const OURS = '#0969da';
/** Told apart with the common kinds of colour blindness. */
const LINE_COLOURS = [OURS, '#d55e00', '#009e73', '#59636e', '#cc79a7', '#e69f00', '#56b4e9'];

const round = (n: number): number => Math.round(n * 10) / 10;
const escapeXml = (s: string): string => s.replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);

function text(x: number, y: number, content: string, attributes = ''): string {
  return `<text x="${round(x)}" y="${round(y)}" ${attributes}>${escapeXml(content)}</text>`;
}

function drawBars(panel: BarPanel, width: number, nameWidth: number): string[] {
  const labels = panel.bars.map((bar) => formatFigure(bar.value, panel.unit));
  const room = width - nameWidth - Math.max(...labels.map((label) => label.length)) * CHARACTER_WIDTH - 8;
  const longest = Math.max(...panel.bars.map((bar) => bar.value)) || 1;
  return panel.bars.flatMap(({ name, value }, index) => {
    const y = PANEL_TITLE_HEIGHT + index * BAR_PITCH;
    const length = Math.max(1, (value / longest) * room);
    const ours = name.startsWith('bigcache');
    const weight = ours ? 'font-weight="600"' : '';
    return [
      text(nameWidth - 8, y + 13, name, `text-anchor="end" ${weight}`),
      `<rect x="${round(nameWidth)}" y="${y}" width="${round(length)}" height="17" rx="2" fill="${ours ? OURS : PEER_BAR}"/>`,
      text(nameWidth + length + 6, y + 13, labels[index]!, weight),
    ];
  });
}

/** Round values from 0 up to the first at or above `max`. */
function linearTicks(max: number): number[] {
  const magnitude = 10 ** Math.floor(Math.log10((max || 1) / 5));
  const step = [1, 2, 5, 10].map((factor) => factor * magnitude).find((size) => max / size <= 5)!;
  return Array.from({ length: Math.max(1, Math.ceil(max / step)) + 1 }, (_, index) => index * step);
}

/** Round values between `min` and `max`: 1, 2 and 5 in each decade, or only 1 where those would crowd. */
function logTicks(min: number, max: number): number[] {
  const factors = max / min > 300 ? [1] : [1, 2, 5];
  const ticks: number[] = [];
  for (let decade = 10 ** Math.floor(Math.log10(min)); decade <= max; decade *= 10) {
    ticks.push(...factors.map((factor) => factor * decade).filter((tick) => tick >= min && tick <= max));
  }
  return ticks;
}

function stroke(colour: string, dashed: boolean | undefined): string {
  return `fill="none" stroke="${colour}" stroke-width="2" stroke-linejoin="round"${dashed ? ' stroke-dasharray="5 4"' : ''}`;
}

function drawLines(panel: LinePanel, width: number, colourOf: (name: string) => string): string[] {
  const [left, right, top, bottom] = [52, width - 12, PANEL_TITLE_HEIGHT + 4, LINE_PANEL_HEIGHT - 40];
  const points = panel.series.flatMap((series) => series.points);
  const xs = points.map(([x]) => x);
  const yTicks = linearTicks(Math.max(...points.map(([, y]) => y)));
  const xTicks = panel.logX ? logTicks(Math.min(...xs), Math.max(...xs)) : linearTicks(Math.max(...xs));
  const scale = panel.logX ? Math.log : (x: number): number => x;
  const from = scale(Math.min(...xs, ...xTicks));
  const span = scale(Math.max(...xs, ...xTicks)) - from || 1;
  const placeX = (x: number): number => round(left + ((scale(x) - from) / span) * (right - left));
  const placeY = (y: number): number => round(bottom - (y / yTicks.at(-1)!) * (bottom - top));
  const small = `font-size="12" fill="${MUTED}"`;
  const compact = (n: number): string => n.toLocaleString('en-US', { notation: 'compact' });
  return [
    ...yTicks.flatMap((y) => [
      `<path d="M${left} ${placeY(y)}H${round(right)}" stroke="${GRID}"/>`,
      text(left - 6, placeY(y) + 4, compact(y), `text-anchor="end" ${small}`),
    ]),
    ...xTicks.map((x) => text(placeX(x), bottom + 17, compact(x), `text-anchor="middle" ${small}`)),
    text((left + right) / 2, bottom + 35, panel.xLabel, `text-anchor="middle" ${small}`),
    text(-(top + bottom) / 2, 12, panel.yLabel, `transform="rotate(-90)" text-anchor="middle" ${small}`),
    // Last to first, so that the first series lies on top.
    ...panel.series.toReversed().map((series) => {
      const path = series.points.map(([x, y]) => `${placeX(x)},${placeY(y)}`).join(' ');
      return `<polyline points="${path}" ${stroke(colourOf(series.name), series.dashed)}/>`;
    }),
  ];
}

interface Drawing {
  readonly title: string;
  readonly height: number;
  readonly shapes: string[];
}

function barPanels(panels: readonly BarPanel[], width: number): Drawing[] {
  const nameWidth = Math.max(...panels.flatMap(({ bars }) => bars.map(({ name }) => name.length))) * CHARACTER_WIDTH;
  return panels.map((panel) => ({
    title: panel.title,
    height: PANEL_TITLE_HEIGHT + panel.bars.length * BAR_PITCH,
    shapes: drawBars(panel, width, nameWidth + 12),
  }));
}

function linePanels(panels: readonly LinePanel[], width: number): { legend: string[]; drawings: Drawing[] } {
  const dashes = new Map(panels.flatMap(({ series }) => series.map(({ name, dashed }) => [name, dashed] as const)));
  const names = [...dashes.keys()];
  const colourOf = (name: string): string => LINE_COLOURS[names.indexOf(name) % LINE_COLOURS.length]!;
  let x = MARGIN;
  const legend = names.flatMap((name) => {
    const start = round(x);
    x += 48 + name.length * CHARACTER_WIDTH;
    return [
      `<path d="M${start} ${HEADING_HEIGHT + 4}h23" ${stroke(colourOf(name), dashes.get(name))}/>`,
      text(start + 29, HEADING_HEIGHT + 8, name),
    ];
  });
  const drawings = panels.map((panel) => ({
    title: panel.title,
    height: LINE_PANEL_HEIGHT,
    shapes: drawLines(panel, width, colourOf),
  }));
  return { legend, drawings };
}

/** Draws a chart as SVG, two panels to a row. It brings its own background, to read on light and dark pages alike. */
export function renderChart(chart: Chart): string {
  const columns = Math.min(2, chart.panels.length);
  const width = (WIDTH - 2 * MARGIN - (columns - 1) * GUTTER) / columns;
  const { legend, drawings } =
    chart.kind === 'lines' ? linePanels(chart.panels, width) : { legend: [], drawings: barPanels(chart.panels, width) };
  const body: string[] = [];
  let y = HEADING_HEIGHT + (legend.length > 0 ? LEGEND_HEIGHT : 0);
  for (let first = 0; first < drawings.length; first += columns) {
    const row = drawings.slice(first, first + columns);
    for (const [column, { title, shapes }] of row.entries()) {
      const x = MARGIN + column * (width + GUTTER);
      body.push(`<g transform="translate(${x} ${y})">`, text(0, 13, title, 'font-weight="600"'), ...shapes, '</g>');
    }
    y += Math.max(...row.map(({ height }) => height)) + 16;
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y}" viewBox="0 0 ${WIDTH} ${y}" role="img"`,
    `  font-family="-apple-system, 'Segoe UI', Helvetica, Arial, sans-serif" font-size="13" fill="${INK}">`,
    `<title>${escapeXml(chart.title)}</title>`,
    `<rect x="0.5" y="0.5" width="${WIDTH - 1}" height="${y - 1}" rx="8" fill="#fff" stroke="${GRID}"/>`,
    text(MARGIN, 34, chart.title, 'font-size="17" font-weight="600"'),
    text(MARGIN, 55, chart.subtitle ?? '', `fill="${MUTED}"`),
    ...legend,
    ...body,
    '</svg>\n',
  ].join('\n');
}
