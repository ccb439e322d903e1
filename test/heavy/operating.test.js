import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { operated } from '../cli/support.js';
import { BIN } from '../server/support.js';

const ENTRIES = 10_000_000;

test('at 10 million entries, keys gives each once from a small heap, and top and del count right', async () => {
  const place = operated({ hardMaxCacheSize: 1024 });
  const cache = place.open();
  for (let id = 0; id < ENTRIES; id++) cache.set(`${id % 10 === 0 ? 'page' : 'user'}:${id}`, 'value');

  const child = spawn(process.execPath, [
    '--max-old-space-size=24',
    BIN,
    'keys',
    'test',
    '--directory',
    place.directory,
  ]);
  onTestFinished(() => child.kill('SIGKILL'));
  const times = new Uint8Array(ENTRIES);
  createInterface(child.stdout).on('line', (key) => times[key.slice('user:'.length)]++);
  expect(await once(child, 'close')).toEqual([0, null]);
  expect(times.findIndex((count) => count !== 1)).toBe(-1);

  const { prefixes } = await place.json('top', 'test', '--seconds', '3');
  expect(prefixes.map(({ prefix, entries }) => [prefix, Math.round(entries / 1e6)])).toEqual([
    ['user:', 9],
    ['page:', 1],
  ]);
  expect((await place.run('del', 'test', '--prefix', 'page:')).stdout).toBe('Deleted 1,000,000 entries.\n');
  expect(cache.len()).toBe(9_000_000);
});
