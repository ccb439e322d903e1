/** How the commands write text, figures and tables. */

import { getSystemErrorMap, stripVTControlCharacters, styleText } from 'node:util';
import { messageOf } from '../internal.js';

export const MIB = 2 ** 20;

/** Control characters, those that reorder text or break a line, and halves of surrogate pairs. */
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}\p{Cs}]/gu;

/** Escapes whatever could forge a line of the log or steer a terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) =>
    character === '\n' ? '\\n' : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Undoes {@link printable}. */
export function unescaped(text: string): string {
  return text.replace(/\\(?:n|u[\da-f]{4})/g, (sequence) => JSON.parse(`"${sequence}"`));
}

/** JSON that is as safe on a terminal. */
export function json(value: unknown): string {
  return printable(JSON.stringify(value));
}

/** As {@link messageOf}, but for a failed system call just the cause, such as "permission denied". */
export function causeOf(error: unknown): string {
  return getSystemErrorMap().get((error as NodeJS.ErrnoException | undefined)?.errno ?? 0)?.[1] ?? messageOf(error);
}

/** Colours a text for standard output, if that is a terminal and NO_COLOR is not set. */
export function paint(style: Parameters<typeof styleText>[0], text: string): string {
  const { stdout, env } = process;
  return stdout.isTTY && !env.NO_COLOR && stdout.hasColors() ? styleText(style, text) : text;
}

/** A whole number with commas. `toLocaleString` would take 20 ms to load its data. */
export const whole = (count: number): string => String(Math.round(count)).replace(/\B(?=(\d{3})+$)/g, ',');

export const countOf = (entries: number): string => `${whole(entries)} ${entries === 1 ? 'entry' : 'entries'}`;

export const percent = (share: number, digits = 0): string => `${(share * 100).toFixed(digits)}%`;

export function sizeText(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(1, bytes)) / 10), 4);
  const number = bytes / 1024 ** power;
  const digits = power === 0 || number >= 100 ? 0 : number >= 10 ? 1 : 2;
  return `${Number(number.toFixed(digits))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`;
}

/** A duration as the flags take it, such as 1h30m. */
export function durationText(ms: number): string {
  if (ms < 1000) return `${ms}ms`;
  const parts = { h: Math.floor(ms / 3_600_000), m: Math.floor(ms / 60_000) % 60, s: (ms % 60_000) / 1000 };
  return Object.entries(parts).reduce((text, [unit, count]) => (count === 0 ? text : text + count + unit), '');
}

/** The characters that take two cells of a terminal. */
const WIDE =
  /[\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uf900-\ufaff\uff01-\uff60\u{20000}-\u{3fffd}\p{Emoji_Presentation}]/u;

const cellsOf = (character: string): number => (WIDE.test(character) ? 2 : 1);

export const widthOf = (text: string): number =>
  [...stripVTControlCharacters(text)].reduce((width, character) => width + cellsOf(character), 0);

/** Cuts a text down to so many cells. One that is cut loses its colours. */
export function cut(text: string, width: number): string {
  if (widthOf(text) <= width) return text;
  let kept = '';
  let left = width - 1;
  for (const character of stripVTControlCharacters(text)) {
    left -= cellsOf(character);
    if (left < 0) break;
    kept += character;
  }
  return `${kept}…`;
}

/** Lines up the cells of rows. The columns whose numbers are in `right` are aligned to the right. */
export function columns(rows: readonly (readonly string[])[], right: readonly number[] = []): string[] {
  const widths = (rows[0] ?? []).map((_, column) => Math.max(...rows.map((row) => widthOf(row[column] ?? ''))));
  const align = (cell: string, column: number): string => {
    const gap = ' '.repeat(widths[column]! - widthOf(cell));
    return right.includes(column) ? gap + cell : cell + gap;
  };
  return rows.map((row) => row.map(align).join('  ').trimEnd());
}
