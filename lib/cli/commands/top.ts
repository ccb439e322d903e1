/** `top`: a live screen, or one report. The folder top/ gathers the figures and lays them out. */
import { setImmediate } from 'node:timers/promises';
import { MAX_TIMER_MS } from '../../internal.js';
import { kind } from '../flags.js';
import { withProgressBar } from '../progress.js';
import { durationText, json, percent } from '../text.js';
import { render } from '../top/screen.js';
import { MAX_ROWS } from '../top/survey.js';
import { Watch } from '../top/watch.js';
import { command, jsonFlag, open, print, SLICE_MS, warn, write } from './command.js';
import { notices } from './overview.js';

const PERIOD_MS = 1000;
const FIRST_PERIOD_MS = 300;
/** The size of a report that goes to no terminal. The height leaves each list ten rows or more. */
const REPORT_WIDTH = 99;
const REPORT_HEIGHT = 42;

// The live screen is the terminal's alternate one, with no cursor, and with no wrapping of lines.
const ENTER_SCREEN = '\x1b[?1049h\x1b[?25l\x1b[?7l';
const LEAVE_SCREEN = '\x1b[?7h\x1b[?25h\x1b[?1049l';
const HOME = '\x1b[H';
const ERASE_LINE = '\x1b[2K';
const ERASE_BELOW = '\x1b[J';
/** q, Ctrl-C and Ctrl-D. */
const QUIT_KEYS = ['q', 'Q', '\x03', '\x04'];

const SECONDS = kind('N', 'a number of seconds above 0', (value) =>
  Number(value) > 0 && Number(value) * 1000 <= MAX_TIMER_MS ? Number(value) : undefined,
);

export const top = command({
  operands: 'NAME',
  summary: 'Watch the rates, the hottest keys, the biggest, and the memory by prefix',
  details: `On a terminal it refreshes each second, until q or Ctrl-C. Elsewhere it prints one report.
The hottest keys are estimated from samples of the reads of all processes.
A prefix ends with the first : or / after the key's first character.`,
  flags: {
    seconds: { kind: SECONDS, help: 'Watch for so long, and print one report (default for a report: 1)' },
    ...jsonFlag('Print a report with the lists hottest, biggest and prefixes'),
  },
  async run({ operands: [name], directory, seconds, json: asJson }) {
    const watch = new Watch(open(name!, directory));
    process.on('exit', () => watch.hotKeys.stop());
    const isLive = process.stdout.isTTY && process.env.TERM !== 'dumb' && seconds === undefined && !asJson;
    await (isLive ? showLive(watch) : report(watch, (seconds ?? 1) * 1000, asJson));
  },
});

async function showLive(watch: Watch): Promise<never> {
  const { stdin, stdout } = process;
  let lastNotices: string[] = [];
  const draw = (): void => {
    const rates = watch.history.at(-1);
    if (rates === undefined) return;
    const corner = `${new Date().toTimeString().slice(0, 8)}  q quits`;
    const size = { width: stdout.columns || 80, height: stdout.rows || 24 };
    const lines = render(watch, { ...size, rates, notices: lastNotices, corner });
    // Erasing at the end of a full line would take its last character.
    const rest = lines.length < size.height ? `\r\n${ERASE_BELOW}` : '';
    stdout.write(HOME + lines.map((line) => ERASE_LINE + line).join('\r\n') + rest);
  };
  const leave = (): boolean => stdout.write(LEAVE_SCREEN);
  process.on('exit', leave);
  await write(ENTER_SCREEN);
  stdout.on('resize', draw);
  if (stdin.isTTY) {
    stdin.setRawMode(true).on('data', (keys) => QUIT_KEYS.some((key) => keys.includes(key)) && process.exit());
  }
  try {
    for (let period = FIRST_PERIOD_MS; ; period = PERIOD_MS) {
      [lastNotices] = await Promise.all([notices(watch.inspector), watch.run(period)]);
      draw();
      watch.hotKeys.fade();
    }
  } finally {
    // The error has to appear on the ordinary screen, and the keyboard must not keep the process alive.
    process.off('exit', leave);
    leave();
    stdin.destroy();
  }
}

async function report(watch: Watch, milliseconds: number, asJson: boolean | undefined): Promise<void> {
  await withProgressBar('Watching', async (onProgress) => {
    for (let done = 0; done < milliseconds; done += PERIOD_MS) {
      onProgress({ done, total: milliseconds });
      await watch.run(Math.min(PERIOD_MS, milliseconds - done));
      // This looks up the keys while they have entries.
      watch.hotKeys.hottest(MAX_ROWS);
    }
  });
  watch.hotKeys.stop();
  const { survey } = watch;
  // A report on a small cache is exact, however short the time, unless a stopped process is in the way.
  while (survey.countsAll && survey.done < 1 && (await watch.inspector.stoppedHolders()).length === 0) {
    survey.advance(SLICE_MS);
    await setImmediate();
  }
  const lines = await notices(watch.inspector);
  if (!asJson) {
    const size = { width: process.stdout.columns || REPORT_WIDTH, height: REPORT_HEIGHT };
    const corner = `over ${durationText(milliseconds)}`;
    await print(...render(watch, { ...size, rates: watch.meanRates, notices: lines, corner }));
    return;
  }
  if (survey.done < 1) lines.push(`biggest and prefixes are sampled: ${percent(survey.done)} of the entries were seen`);
  else if (survey.isSampled) lines.push('the figures of prefixes are sampled');
  lines.forEach(warn);
  const hottest = watch.hotKeys
    .hottest(MAX_ROWS)
    .flatMap(({ key, reads }) => (key === undefined ? [] : { key, reads }));
  await print(json({ hottest, biggest: survey.biggest, prefixes: survey.prefixes }));
}
