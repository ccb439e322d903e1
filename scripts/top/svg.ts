// Draws a terminal's screen. Each character has its own place and the bars are shapes, so the viewer's fonts do not matter.
const CELL_WIDTH = 8;
const CELL_HEIGHT = 18;
const BASELINE = 13;
const MARGIN = 16;
const BACKGROUND = '#14181f';
const COLOURS: Record<number, string> = { 32: '#7ec77e', 33: '#e5c07b', 36: '#56b6c2', 39: '#d7dce2' };
const LEVELS = '▁▂▃▄▅▆▇█';

/** A code of colour or weight, the end of a line, a word, or any other character. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: it reads a terminal's codes
const TOKEN = /\x1b\[([\d;]*)m|[!-~]+|./gs;

export function toSvg(screen: string, columns: number, title: string): string {
  const shapes: string[] = [];
  let [column, row, colour, weight] = [0, 0, 39, 0];
  for (const [token, codes] of screen.trimEnd().matchAll(TOKEN)) {
    if (codes !== undefined) {
      for (const code of codes.split(';').map(Number)) {
        if (code in COLOURS || code === 0) colour = code || 39;
        if (code <= 2 || code === 22) weight = code;
      }
      continue;
    }
    const [x, y] = [MARGIN + column * CELL_WIDTH, MARGIN + row * CELL_HEIGHT];
    const paint = `fill="${COLOURS[colour]}"${weight === 2 ? ' opacity=".55"' : ''}`;
    const box = (top: number, height: number): string =>
      `<rect x="${x}" y="${y + top}" width="${CELL_WIDTH - 1}" height="${height}" ${paint}/>`;
    const level = 2 * (LEVELS.indexOf(token) + 1);
    if (level > 0) shapes.push(box(16 - level, level));
    else if (token === '■') shapes.push(box(5, 8));
    else if (token.trim() !== '') {
      const places = [...token].map((_, index) => x + index * CELL_WIDTH).join(' ');
      const text = token.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
      shapes.push(
        `<text x="${places}" y="${y + BASELINE}" ${paint}${weight === 1 ? ' font-weight="bold"' : ''}>${text}</text>`,
      );
    }
    [column, row] = token === '\n' ? [0, row + 1] : [column + token.length, row];
  }
  const [width, height] = [columns * CELL_WIDTH + 2 * MARGIN, (row + 1) * CELL_HEIGHT + 2 * MARGIN];
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="'DejaVu Sans Mono', Menlo, Consolas, monospace" font-size="13">
<title>${title}</title>
<rect width="${width}" height="${height}" rx="8" fill="${BACKGROUND}"/>
${shapes.join('\n')}
</svg>
`;
}
