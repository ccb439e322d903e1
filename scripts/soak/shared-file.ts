// Memory that the soak's processes share. It is mapped here, so that the truth does not rest on the code under test.
import { closeSync, constants, ftruncateSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename } from 'node:path';

const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;
const PAGE_READWRITE = 4;
const FILE_MAP_WRITE = 2;

/** Maps a file, which is made if need be, for the rest of the process's life. */
export function mapFile(path: string, bytes: number): ArrayBuffer {
  const koffi = createRequire(import.meta.url)(`@koromix/koffi-${process.platform}-${process.arch}`);
  if (process.platform === 'win32') {
    // Windows cannot remove a file that is mapped, so there the path only names some memory, and no file is made.
    const kernel = koffi.load('kernel32.dll');
    const create = kernel.func('void *CreateFileMappingW(intptr_t, void *, uint32_t, uint32_t, uint32_t, str16)');
    const map = kernel.func('void *MapViewOfFile(void *, uint32_t, uint32_t, uint32_t, size_t)');
    return koffi.view(
      map(create(-1, null, PAGE_READWRITE, 0, bytes, basename(path)), FILE_MAP_WRITE, 0, 0, bytes),
      bytes,
    );
  }
  const mmap = koffi.load(null).func('void *mmap(void *, size_t, int, int, int, int64_t)');
  const descriptor = openSync(path, constants.O_RDWR | constants.O_CREAT, 0o600);
  ftruncateSync(descriptor, bytes);
  const buffer = koffi.view(mmap(null, bytes, PROT_READ_WRITE, MAP_SHARED, descriptor, 0), bytes);
  closeSync(descriptor);
  return buffer;
}
