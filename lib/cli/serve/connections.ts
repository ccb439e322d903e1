import type { Server, Socket } from 'node:net';

/** How often connections are looked at in one idle timeout. One is closed that much late at most. */
const LOOKS_PER_TIMEOUT = 8;

/**
 * Closes a server's idle connections. It gives all that are open, those in a TLS handshake included, each with the
 * bytes that it had received at the last look.
 *
 * Node moves a socket's timer at every read and write, which costs a few percent of the throughput. So only a
 * connection that has gone quiet gets one. That timer also tells a slow download from a stalled one.
 */
export function watchConnections(server: Server, idleTimeout: number): ReadonlyMap<Socket, number> {
  const sockets = new Map<Socket, number>();
  const add = (socket: Socket): void => {
    sockets.set(socket, Number.NaN);
    socket.once('close', () => sockets.delete(socket));
  };
  server.on('connection', add).on('secureConnection', add);

  const period = Math.ceil(idleTimeout / LOOKS_PER_TIMEOUT);
  setInterval(() => {
    for (const [socket, bytesBefore] of sockets) {
      if (socket.bytesRead !== bytesBefore) {
        sockets.set(socket, socket.bytesRead);
        if (socket.timeout) socket.setTimeout(0);
      } else if (!socket.timeout) {
        // The HTTP server listens for the timeout, and destroys the socket.
        socket.setTimeout(Math.max(1, idleTimeout - period));
      }
    }
  }, period).unref();
  return sockets;
}
