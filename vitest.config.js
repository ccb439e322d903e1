import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    testTimeout: 60_000,
    hookTimeout: 120_000,
    // Tests run the built package as Node loads it, so that they and their worker threads run the same code.
    server: { deps: { external: [/\/dist\//, /\/build\//] } },
    execArgv: ['--expose-gc'],
  },
});
