// The peer: a `node:http` server that answers every request with a constant of the length given on the command line.
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';

const body = 'v'.repeat(Number(process.argv[2]));
const server = createServer((_, response) => response.end(body)).listen(0, '127.0.0.1', () => {
  console.log(`listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`);
});
