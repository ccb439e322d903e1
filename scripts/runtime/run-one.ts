// Runs the check named on the command line, in the runtime under trial. The process must then end by itself.
import { CHECKS } from './checks.js';

try {
  console.log((await CHECKS[process.argv[2]!]!()) === 'skipped' ? 'skipped' : 'passed');
} catch (error) {
  // Deno has no named caches, and the package has to say so clearly.
  if (!process.versions.deno || (error as { code?: string }).code !== 'ERR_UNSUPPORTED') throw error;
  console.log('refused');
}
