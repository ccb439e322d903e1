import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { helpText, parseFlags } from '../../lib/cli/serve/flags.ts';
import { startUpLine } from '../../lib/cli/serve/serve.ts';
import { parseDuration } from '../../lib/server/duration.ts';

describe('durations', () => {
  test.each([
    ['0', 0],
    ['0s', 0],
    ['10m', 600_000],
    ['1h30m', 5_400_000],
    ['1.5h', 5_400_000],
    ['1.1s', 1100],
    ['4.35s', 4350],
    ['+5s', 5000],
    ['.5s', 500],
    ['5.s', 5000],
    ['1m0s', 60_000],
    ['1h2m3s4ms', 3_723_004],
    ['2000us', 2],
    ['2000\u00b5s', 2],
    ['2000\u03bcs', 2],
    ['1ns', 1],
    ['26280h', 94_608_000_000],
  ])('%s is %d ms', (text, ms) => expect(parseDuration(text)).toBe(ms));

  test.each(['', '+', '10', 's', '.s', '1d', '-1s', '1h 30m', '1h30', '10M', '1e3s', '3000000h'])(
    '"%s" is refused',
    (text) => expect(parseDuration(text)).toBeUndefined(),
  );
});

describe('flags', () => {
  test("default to the Go server's values, on loopback", () => {
    expect(parseFlags([])).toMatchObject({ host: '127.0.0.1', port: 9090, lifetime: 600_000, max: 8192 });
  });

  test.each(['-port 80', '--port 80', '-port=80', '--port=80', '-port 1 -port 80'])('%s', (line) => {
    expect(parseFlags(line.split(' ')).port).toBe(80);
  });

  test.each([
    ['-v', true],
    ['--v=1', true],
    ['--verbose', true],
    ['-v=false', false],
  ])('%s', (arg, verbose) => {
    expect(parseFlags([arg, '-port', '1'])).toMatchObject({ verbose, port: 1 });
  });

  test.each(['', '-'])('-logfile "%s" means standard output', (path) => {
    expect(parseFlags(['-logfile', path, '-port', '1'])).toMatchObject({ logfile: '', port: 1 });
  });

  test.each([
    ['max', '512', 512],
    ['max', '1GB', 1024],
    ['max', '1.5g', 1536],
    ['max', '2Gi', 2048],
    ['max', '512MiB', 512],
    ['max', '512 mb', 512],
    ['max', '512K', 0.5],
    ['max', '1073741824B', 1024],
    ['max', '0GB', 0],
    ['max-body', '500', 500],
    ['max-body', '1MB', 2 ** 20],
    ['maxShardEntrySize', '1.1kb', 1127],
  ])('--%s %s is %d', (name, text, size) => {
    expect(parseFlags([`--${name}`, text])[name]).toBe(size);
  });

  test.each([
    ['--nope', 'unknown flag --nope; see --help'],
    ['-maxinwindow 5', 'unknown flag -maxinwindow; did you mean --maxInWindow?'],
    ['--token=secret', 'unknown flag --token; did you mean --token-file?'],
    ['--constructor', 'unknown flag --constructor'],
    ['9090', 'unexpected argument "9090"'],
    ['--port', '--port needs a value'],
    ['--snapshot --port 1', '--snapshot needs a value'],
    ['--port 65536', '--port must be a whole number from 0 to 65535, not "65536"'],
    ['--port=', '--port must be a whole number'],
    ['--max -1', '--max must be a size such as 64KB, 512MB or 1.5GB, or a number of MiB, not "-1"'],
    ['--max 1,5GB', '--max must be a size'],
    ['--max GB', '--max must be a size'],
    ['--max 50%', '--max must be a size'],
    ['--max-body 0KB', 'or a number of bytes, above 0'],
    ['--threads 0', '--threads must be a whole number from 1'],
    ['--shards 1000', '--shards must be a power of two'],
    ['--lifetime 600', '--lifetime must be a duration such as'],
    ['--policy lru', '--policy must be fifo or tinylfu'],
    ['--timeout 0', '--timeout must be a duration'],
    ['--host=', '--host must be an address'],
    ['-v=maybe', '--verbose must be true or false'],
    ['--snapshot f --snapshot-interval 600h', 'to 596h'],
    ['--snapshot-interval 1m', '--snapshot-interval needs --snapshot'],
    ['--directory d', '--directory needs --name'],
    ['--tls-cert c', '--tls-cert and --tls-key go together'],
  ])('%s is refused', (line, message) => {
    expect(() => parseFlags(line.split(' '))).toThrow(message);
  });

  test('the manual has every flag of the help', () => {
    const manual = readFileSync(new URL('../../docs/server.md', import.meta.url), 'utf8');
    const flags = [...helpText().matchAll(/^ {2}(?:-\w, )?(--[\w-]+)/gm)].map(([, flag]) => flag);
    expect(flags).toContain('--port');
    expect(flags.filter((flag) => !manual.includes(`\`${flag}`))).toEqual([]);
  });
});

test('the start-up line warns of a server that is open and has no token', () => {
  const everywhere = { address: '::', family: 'IPv6', port: 9090 };
  expect(startUpLine(everywhere, 2, { handler: {} })).toContain('set BIGCACHE_TOKEN');
  expect(startUpLine(everywhere, 2, { handler: { token: 't' } })).toBe('listening on http://[::]:9090 with 2 threads');
});
