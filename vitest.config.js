import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { defineConfig } from 'vitest/config';

const TESTS = join(import.meta.dirname, 'test');

/** The files of the quick set that the heavy set runs again, with their long tests and at their full sizes. */
const inBothSets = readdirSync(TESTS, { recursive: true })
  .filter((path) => path.endsWith('.test.js') && readFileSync(join(TESTS, path), 'utf8').includes('/support/sets.js'))
  .map((path) => `test/${path.replaceAll('\\', '/')}`);

/** These start many servers and threads, so only the heavy set runs them. They lie beside the files that they share code with. */
const slow = [
  'test/cli/top.test.js',
  'test/redis/{cluster,failures,threads}.test.js',
  'test/server/{snapshot,threads}.test.js',
  'test/snapshot/{fallback,in-use}.test.js',
];

export default defineConfig({
  test: {
    projects: [
      {
        extends: true,
        test: {
          name: 'quick',
          include: ['test/**/*.test.js'],
          exclude: ['test/heavy/**', ...slow],
          // Node 20 parses these certificates whenever it starts, which can triple the time. No quick test leaves the machine.
          env: { NODE_EXTRA_CA_CERTS: '' },
        },
      },
      // These run for long, or install and run other programs, such as bundlers and frameworks.
      {
        extends: true,
        test: {
          name: 'heavy',
          fileParallelism: false,
          include: ['test/heavy/*.test.js', ...slow, ...inBothSets],
          provide: { isHeavy: true },
          testTimeout: 300_000,
          hookTimeout: 600_000,
        },
      },
    ],
    // Much of a test's time is spent waiting for a thread or a process to start.
    maxWorkers: '100%',
    setupFiles: ['test/support/setup.js'],
    testTimeout: 60_000,
    hookTimeout: 120_000,
    // The default of a second is too short on a busy machine.
    expect: { poll: { timeout: 30_000, interval: 10 } },
    // Tests run the built package as Node loads it, so that they and their worker threads run the same code.
    server: { deps: { external: [/\/dist\/(lib|workers)\//, /\/build\/(bench|scripts)\//] } },
    execArgv: ['--expose-gc'],
  },
});
