// Runs the check named on the command line, in the runtime under trial. The process must then end by itself.
import { CHECKS } from './checks.js';

await CHECKS[process.argv[2]!]!();
console.log('passed');
