import { formatFigure, type Row, ratioOf, verdictOf } from './row.js';

/** Lays out cells as a Markdown table that also reads well as plain text. Columns with no content are left out. */
export function markdownTable(header: readonly string[], body: readonly (readonly string[])[]): string {
  const columns = header
    .map((title, index) => [title, ...body.map((cells) => (cells[index] ?? '').replaceAll('|', '\\|'))])
    .filter((column) => column.slice(1).some((cell) => cell !== ''))
    .map((column) => {
      const width = Math.max(...column.map((cell) => cell.length));
      return column.toSpliced(1, 0, '-'.repeat(width)).map((cell) => cell.padEnd(width));
    });
  return (columns[0] ?? []).map((_, line) => `| ${columns.map((column) => column[line]).join(' | ')} |`).join('\n');
}

/** The cells that show a row. */
export function cellsOf(row: Row): Record<'figure' | 'peer' | 'peerFigure' | 'ratio' | 'target' | 'result', string> {
  const ratio = ratioOf(row);
  const verdict = verdictOf(row);
  return {
    figure: formatFigure(row.value, row.unit),
    peer: row.peer?.name ?? '',
    peerFigure: row.peer ? formatFigure(row.peer.value, row.unit) : '',
    ratio: ratio !== undefined && Number.isFinite(ratio) ? `${formatFigure(ratio)}x` : '',
    target: verdict ? `${row.stretch ? 'aim: ' : ''}${verdict.text}` : '',
    result: verdict ? (verdict.met ? 'met' : 'missed') : '',
  };
}

/** The rows of one part as a Markdown table. */
export function resultTable(rows: readonly Row[]): string {
  return markdownTable(
    ['Measure', 'Figure', 'Beside', 'Its figure', 'Ratio', 'Target', 'Result'],
    rows.map((row) => {
      const { figure, peer, peerFigure, ratio, target, result } = cellsOf(row);
      return [row.measure, figure, peer, peerFigure, ratio, target, result];
    }),
  );
}
