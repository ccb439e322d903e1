// One listening socket for many threads.
//
// Threads share their process's descriptors, and a thread that ends closes those it listens on. If all listened on
// the same number, the first crash would close the port for the rest. So the main thread binds the socket and only
// holds it, and each serving thread listens on a duplicate of its own. Node has no `dup`, but a descriptor that
// travels to a child process and back arrives as one.
//
// `reusePort` is no alternative: Node 20 and macOS lack it, it lets a second server take half of a port that is in
// use, and the connections queued for a crashed thread are reset.
import { fork } from 'node:child_process';
import { lookup } from 'node:dns/promises';
import net, { type AddressInfo, type Server } from 'node:net';
import { workerFile } from '../../internal.js';
import { causeOf } from '../text.js';

/** The number under which the courier process inherits the socket. */
export const COURIER_DESCRIPTOR = 3;

/** Windows has no descriptors for sockets, so there a single thread serves, and binds the port itself. */
export const CAN_SHARE_SOCKET = process.platform !== 'win32';

/** Where a thread finds the socket. */
export type Endpoint = { readonly descriptor: number } | { readonly host: string; readonly port: number };

/** A socket that is bound. Connections are refused until a thread listens on it. */
export interface BoundSocket {
  readonly address: AddressInfo;
  readonly endpoint: Endpoint;
  /** Gives up the main thread's hold. The port closes with the last duplicate. */
  release(): void;
}

interface TcpHandle {
  readonly fd: number;
  getsockname(into: Partial<AddressInfo>): number;
  close(): void;
}

/** What `node:cluster` binds its shared sockets with. A `net.Server` cannot hold a socket without accepting on it. */
const { _createServerHandle: createServerHandle } = net as unknown as {
  _createServerHandle(address: string, port: number, family: number): TcpHandle | number;
};

/** Binds a port, or says in one line why not. */
export async function bindSocket(host: string, port: number): Promise<BoundSocket> {
  const resolved = await lookup(host.replace(/^\[(.*)\]$/, '$1')).catch((error: NodeJS.ErrnoException) => {
    throw new Error(`cannot find the address of --host ${host} (${error.code})`);
  });
  const failure = (errno: number): Error =>
    new Error(`cannot listen on ${host} port ${port}: ${causeOf({ errno })}; choose another --port or --host`);

  const handle = createServerHandle(resolved.address, port, resolved.family);
  if (typeof handle === 'number') throw failure(handle);
  const address = {} as AddressInfo;
  // libuv holds back "address in use" until the socket is next used.
  const errno = handle.getsockname(address);
  if (errno !== 0) {
    handle.close();
    throw failure(errno);
  }
  if (CAN_SHARE_SOCKET) return { address, endpoint: { descriptor: handle.fd }, release: () => handle.close() };
  handle.close();
  return { address, endpoint: { host: address.address, port: address.port }, release: () => {} };
}

/** Gives the calling thread a server that listens on its own duplicate of `descriptor`. */
export function duplicateSocket(descriptor: number): Promise<Server> {
  return new Promise((resolve, reject) => {
    fork(workerFile('courier')!, {
      stdio: ['ignore', 'ignore', 'inherit', descriptor, 'ipc'],
      // Preloaded agents and inspector flags are meant for the server.
      execArgv: [],
      env: { ...process.env, NODE_OPTIONS: '' },
    })
      .once('message', (_, server) => resolve(server as Server))
      .on('error', reject)
      .once('close', (code, signal) =>
        reject(new Error(`the process that shares the socket ended (${signal ?? code})`)),
      );
  });
}
