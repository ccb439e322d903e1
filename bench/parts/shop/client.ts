import { Agent, request } from 'node:http';
import { sendAtFixedRate } from '../../harness/fixed-rate.js';
import { zipfIds } from '../../harness/keys.js';

const PRODUCTS_IN_A_REQUEST = 20;
/** Odd, so that both processes get writes. */
const REQUESTS_FOR_ONE_WRITE = 11;

const agent = new Agent({ keepAlive: true, maxSockets: 32 });
let ids: Uint32Array;

function send(port: number, method: string, products: Uint32Array): Promise<void> {
  return new Promise((resolve, reject) => {
    const options = { agent, host: '127.0.0.1', port, path: `/${products.join()}`, method };
    // The server checks each product, and ends if one is wrong.
    request(options, (response) => response.on('error', reject).on('end', resolve).resume())
      .on('error', reject)
      .end();
  });
}

/** Draws the products of so many requests. */
export function prepare(requests: number, entries: number): void {
  ids = zipfIds(requests * PRODUCTS_IN_A_REQUEST, entries);
}

/** Sends `count` of the prepared requests, from the one numbered `first`, to the ports in turn. */
export function load(ports: readonly number[], first: number, count: number, perSecond: number) {
  return sendAtFixedRate(count, perSecond, (index) => {
    const at = (first + index) * PRODUCTS_IN_A_REQUEST;
    const port = ports[index % ports.length]!;
    if (index % REQUESTS_FOR_ONE_WRITE === 0) return send(port, 'PUT', ids.subarray(at, at + 1));
    return send(port, 'GET', ids.subarray(at, at + PRODUCTS_IN_A_REQUEST));
  });
}
