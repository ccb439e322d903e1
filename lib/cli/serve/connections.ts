import type { Socket } from 'node:net';

/** How often connections are looked at in one idle timeout. One is closed that much late at most. */
const LOOKS_PER_TIMEOUT = 8;

/**
 * The open connections of a server, those in a TLS handshake included. It closes the idle ones.
 *
 * Node moves a socket's timer at every read and write, which costs a few percent of the throughput. So only a
 * connection that has gone quiet gets one. That timer also tells a slow download from a stalled one.
 */
export class Connections {
  /** With the bytes that each had received at the last look. */
  readonly #sockets = new Map<Socket, number>();

  constructor(idleTimeout: number) {
    const period = Math.ceil(idleTimeout / LOOKS_PER_TIMEOUT);
    setInterval(() => this.#timeTheQuiet(Math.max(1, idleTimeout - period)), period).unref();
  }

  /** Keeps a connection until it closes. */
  add(socket: Socket): void {
    this.#sockets.set(socket, Number.NaN);
    socket.once('close', () => this.#sockets.delete(socket));
  }

  [Symbol.iterator](): Iterator<Socket> {
    return this.#sockets.keys();
  }

  #timeTheQuiet(timeLeft: number): void {
    for (const [socket, bytesBefore] of this.#sockets) {
      if (socket.bytesRead !== bytesBefore) {
        this.#sockets.set(socket, socket.bytesRead);
        if (socket.timeout) socket.setTimeout(0);
      } else if (!socket.timeout) {
        // The HTTP server listens for the timeout, and destroys the socket.
        socket.setTimeout(timeLeft);
      }
    }
  }
}
