import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { named, until } from '../processes/support.js';
import { BIN } from '../server/support.js';
import { needs } from '../support/needs.js';

export const HAS_TERMINAL = process.platform === 'linux' && needs('script');

/** Starts a program. `ended` gives its exit code and its output, which `output` holds as far as it has come. */
function launch(program, args, env) {
  const child = spawn(program, args, { env: { ...process.env, ...env } });
  onTestFinished(() => child.kill('SIGKILL'));
  const output = { bytes: Buffer.alloc(0), stdout: '', stderr: '' };
  child.stdout.on('data', (chunk) => {
    output.bytes = Buffer.concat([output.bytes, chunk]);
    output.stdout = output.bytes.toString();
  });
  child.stderr.on('data', (chunk) => {
    output.stderr += chunk;
  });
  return { child, output, ended: once(child, 'close').then(([code]) => ({ code, ...output })) };
}

export const bigcache = (...args) => launch(process.execPath, [BIN, ...args]).ended;

/** As `named`, with ways to run the commands on its folder. The cache's name is "test". */
export function operated(config) {
  const place = named(config);
  const argsOf = ([command, ...rest]) => [BIN, command, '--directory', place.directory, ...rest];
  const start = (...args) => launch(process.execPath, argsOf(args));
  return {
    ...place,
    start,
    run: (...args) => start(...args).ended,
    json: async (command, ...rest) => JSON.parse((await start(command, '--json', ...rest).ended).stdout),
    /** Starts a command on a terminal of its own. */
    onTerminal(args, { columns = 80, rows = 24, NO_COLOR } = {}) {
      const words = [process.execPath, ...argsOf(args)].map((word) => `'${word}'`).join(' ');
      const line = `stty cols ${columns} rows ${rows}; exec ${words}`;
      const env = { TERM: 'xterm', SHELL: '/bin/sh', NO_COLOR, FORCE_COLOR: undefined, CI: undefined };
      return launch('script', ['--quiet', '--return', '--command', line, '/dev/null'], env);
    },
  };
}

/** What a command gives for a mistake: an exit code, and one line on standard error. */
export const mistake = (code, words) => ({
  code,
  stdout: '',
  stderr: expect.stringMatching(new RegExp(`^bigcache: [^\\n]*${words.source}[^\\n]*\\n$`)),
});

/** Starts a holder that blocks for good in the middle of a write to the shard of this key. */
export async function stoppedInWrite(place, key) {
  const peer = await place.join();
  const sign = join(place.directory, 'stopped');
  const stop = async ({ cache, fs, load, hang }, key, sign) => {
    const { engineOf } = await load('../../dist/lib/internal.js');
    engineOf(cache).change(key, 0, () => {
      fs.writeFileSync(sign, '');
      hang();
    });
  };
  peer.start(stop, key, sign);
  await until(() => existsSync(sign));
  return peer;
}
