// `npm run docs:top`: makes the manual's picture of `bigcache top`, from a real run on three busy processes. It needs tmux.
import { execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { ROOT } from '../../bench/harness/tools.js';
import { toSvg } from './svg.js';

const COLUMNS = 104;
const ROWS = 23;
const PICTURE = join(ROOT, 'docs/charts/top.svg');

const folder = mkdtempSync(join(tmpdir(), 'bigcache-top-'));
// A server of its own, which reads no config and ends with the command.
const tmux = (...args: string[]): string =>
  execFileSync('tmux', ['-u', '-f', '/dev/null', '-S', join(folder, 'tmux'), ...args], {
    encoding: 'utf8',
    env: { ...process.env, NO_COLOR: undefined, CI: undefined },
  });

const shops = [1, 2, 3].map(() => fork(new URL('./shop.js', import.meta.url), [folder]));
try {
  await setTimeout(5000);
  const command = [process.execPath, join(ROOT, 'dist/lib/server/bin.js'), 'top', 'shop', '--directory', folder];
  tmux('new-session', '-d', '-x', `${COLUMNS}`, '-y', `${ROWS}`, ...command);
  // Long enough to fill the history of the rates.
  await setTimeout(30_000);
  const screen = tmux('capture-pane', '-p', '-e');
  tmux('kill-server');
  writeFileSync(PICTURE, toSvg(screen, COLUMNS, 'bigcache top on a busy cache'));
  console.log(`${screen}\nWrote ${PICTURE}`);
} finally {
  await Promise.all(shops.map((shop) => shop.kill() && once(shop, 'exit')));
  rmSync(folder, { recursive: true });
}
