import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { isAbsolute } from 'node:path';

const isThere = (tool) => (isAbsolute(tool) ? existsSync(tool) : !spawnSync(tool, ['--version']).error);

/**
 * Says whether these commands, or absolute paths, are on this machine: `describe.runIf(needs('redis-server'))`.
 * A missing one is announced, and in CI it is a failure.
 */
export function needs(...tools) {
  const missing = tools.filter((tool) => !isThere(tool));
  if (missing.length === 0) return true;
  const message = `these tests need ${missing.join(' and ')}, which .ci/run installs`;
  if (process.env.CI) throw new Error(message);
  process.stderr.write(`SKIPPED: ${message}\n`);
  return false;
}
