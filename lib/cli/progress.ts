import { countOf } from './text.js';

const BAR_WIDTH = 24;
const REDRAW_MS = 100;
const START_OF_LINE = '\r';
const ERASE_TO_END = '\x1b[K';

/** How far a task has come. */
export interface Progress {
  readonly done: number;
  readonly total: number;
  readonly entries?: number;
}

let isDrawn = false;

/** Makes way for other output. */
export function eraseProgressBar(): void {
  if (isDrawn) process.stderr.write(START_OF_LINE + ERASE_TO_END);
  isDrawn = false;
}

/** Runs `task`, and shows its progress on standard error if that is a terminal. The bar is erased at the end. */
export async function withProgressBar<Result>(
  label: string,
  task: (onProgress: (progress: Progress) => void) => Promise<Result>,
): Promise<Result> {
  const terminal = process.stderr;
  if (!terminal.isTTY || process.env.TERM === 'dumb') return task(() => {});
  let drawnAt = Number.NEGATIVE_INFINITY;
  try {
    return await task(({ done, total, entries }) => {
      if (done < total && performance.now() - drawnAt < REDRAW_MS) return;
      drawnAt = performance.now();
      const share = total > 0 ? Math.min(done / total, 1) : 1;
      const bar = '#'.repeat(Math.floor(share * BAR_WIDTH)).padEnd(BAR_WIDTH, '-');
      const line = `${label} [${bar}] ${Math.floor(share * 100)}%${entries === undefined ? '' : `, ${countOf(entries)}`}`;
      // A line that wraps could not be redrawn.
      terminal.write(START_OF_LINE + line.slice(0, (terminal.columns || 80) - 1) + ERASE_TO_END);
      isDrawn = true;
    });
  } finally {
    eraseProgressBar();
  }
}
