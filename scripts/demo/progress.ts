const BAR_WIDTH = 40;
const REDRAW_MS = 100;
/** Where the output is a file or a pipe, a line is written for each of so many parts of the way. */
const LOGGED_PARTS = 4;

/** Shows a bar for `fraction()` until `work` settles. */
export async function withProgress<T>(label: string, fraction: () => number, work: Promise<T>): Promise<T> {
  const { stdout } = process;
  let logged = 0;
  const draw = (): void => {
    const done = Math.min(1, fraction());
    const bar = '█'.repeat(done * BAR_WIDTH).padEnd(BAR_WIDTH, '░');
    const line = `${label.padEnd(10)}${bar} ${String(Math.floor(done * 100)).padStart(3)}%`;
    if (stdout.isTTY) {
      stdout.write(`\r${line}`);
    } else if (Math.floor(done * LOGGED_PARTS) > logged) {
      logged = Math.floor(done * LOGGED_PARTS);
      stdout.write(`${line}\n`);
    }
  };
  const timer = setInterval(draw, REDRAW_MS);
  try {
    return await work;
  } finally {
    clearInterval(timer);
    draw();
    if (stdout.isTTY) stdout.write('\n');
  }
}
