// A process that lives for a moment: it sends the socket that it inherited back to its parent. socket.ts says why.
import { createServer } from 'node:net';
import { COURIER_DESCRIPTOR } from '../lib/cli/serve/socket.js';

const server = createServer().listen({ fd: COURIER_DESCRIPTOR }, () => {
  // The message is written at once, and the kernel keeps the socket in it alive. Leaving before the event loop
  // turns means that no connection is accepted here.
  process.send!('socket', server);
  process.exit();
});
