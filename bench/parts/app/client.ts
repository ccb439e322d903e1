import { Agent, request } from 'node:http';
import { sendAtFixedRate } from '../../harness/fixed-rate.js';
import { keyOf, uniformIds } from '../../harness/keys.js';
import { stampOf, VALUE_BYTES } from '../../stores/workload.js';

const CONNECTIONS = 64;
const REQUESTS_FOR_ONE_WRITE = 10;

const agent = new Agent({ keepAlive: true, maxSockets: CONNECTIONS });
let runs = 0;

function send(port: number, id: number, write: boolean): Promise<void> {
  return new Promise((resolve, reject) => {
    const options = { agent, host: '127.0.0.1', port, path: `/${keyOf(id)}`, method: write ? 'PUT' : 'GET' };
    const outgoing = request(options, (response) => {
      let firstByte: number | undefined;
      response.on('data', (chunk: Buffer) => {
        firstByte ??= chunk[0];
      });
      response.on('error', reject).on('end', () => {
        if (write ? response.statusCode === 204 : firstByte === stampOf(id)) resolve();
        else reject(new Error(`${options.method} ${options.path} got a wrong answer (status ${response.statusCode})`));
      });
    });
    outgoing.on('error', reject).end(write ? Buffer.alloc(VALUE_BYTES, stampOf(id)) : undefined);
  });
}

/** Sends requests for so many seconds, and gives what {@link sendAtFixedRate} does. */
export function load(port: number, entries: number, perSecond: number, seconds: number) {
  const ids = uniformIds(perSecond * seconds, entries, runs++);
  return sendAtFixedRate(ids.length, perSecond, (n) => send(port, ids[n]!, n % REQUESTS_FOR_ONE_WRITE === 0));
}
