/** Who may use a file on Windows. Permissions are written and read as text, in the language SDDL. */
import { toNamespacedPath } from 'node:path';
import type { Koffi } from './native.js';

const CURRENT_PROCESS_TOKEN = -4;
const TOKEN_USER = 1;
const SDDL_REVISION = 1;
const OWNER_AND_DACL = 0x1 | 0x4;
const ERROR_FILE_NOT_FOUND = 2;
/** A security descriptor is never larger. */
const DESCRIPTOR_BYTES = 64 * 1024;
const SECURITY_ATTRIBUTES_BYTES = 24n;
/** The system and the administrators, who can read every file anyway, as root can. */
const PRIVILEGED = ['SY', 'BA'];

const ownerIn = (sddl: string): string | undefined => /^O:(S[\d-]+|[A-Z]{2})/.exec(sddl)?.[1];

export function bindSecurity(koffi: Koffi, failure: (call: string) => Error) {
  const advapi = koffi.load('advapi32.dll');
  const kernel = koffi.load('kernel32.dll');
  const localFree = kernel.func('void *LocalFree(void *)');
  const lastError = kernel.func('uint32_t GetLastError()');
  const lengthOf = kernel.func('int lstrlenW(void *)');
  const getFileSecurity = advapi.func('int GetFileSecurityW(str16, uint32_t, void *, uint32_t, void *)');
  /** Binds a function that answers 0 when it fails. */
  const checked = (name: string, parameters: string) => {
    const call = advapi.func(`int ${name}(${parameters})`);
    return (...values: unknown[]): void => {
      if (call(...values) === 0) throw failure(name);
    };
  };
  const getToken = checked('GetTokenInformation', 'intptr_t, int, void *, uint32_t, void *');
  const sidToText = checked('ConvertSidToStringSidW', 'void *, void *');
  const parse = checked('ConvertStringSecurityDescriptorToSecurityDescriptorW', 'str16, uint32_t, void *, void *');
  const print = checked(
    'ConvertSecurityDescriptorToStringSecurityDescriptorW',
    'void *, uint32_t, uint32_t, void *, void *',
  );

  /** The functions above put a pointer to their result here. */
  const result = new BigUint64Array(1);
  const scratch = new BigUint64Array(DESCRIPTOR_BYTES / 8);
  const takeText = (): string => {
    const text = Buffer.from(koffi.view(result[0]!, 2 * lengthOf(result[0]))).toString('utf16le');
    localFree(result[0]);
    return text;
  };
  const textOf = (descriptor: unknown): string => {
    print(descriptor, SDDL_REVISION, OWNER_AND_DACL, result, null);
    return takeText();
  };

  getToken(CURRENT_PROCESS_TOKEN, TOKEN_USER, scratch, scratch.byteLength, result);
  sidToText(scratch[0], result);
  const sid = takeText();
  // The user owns the file and has full access, and nothing is inherited from the folder.
  parse(`O:${sid}D:P(A;;FA;;;${sid})`, SDDL_REVISION, result, null);
  const userOnly = BigUint64Array.of(SECURITY_ATTRIBUTES_BYTES, result[0]!, 0n);
  // Windows prints some accounts by a short name, so the user's is taken from a printed descriptor too.
  const user = ownerIn(textOf(result[0]));
  const isOther = (account: string | undefined): boolean => account !== user && !PRIVILEGED.includes(account!);

  /** Nothing if the file has just been removed. */
  const read = (path: string): string | undefined => {
    if (getFileSecurity(toNamespacedPath(path), OWNER_AND_DACL, scratch, scratch.byteLength, result))
      return textOf(scratch);
    if (lastError() === ERROR_FILE_NOT_FOUND) return undefined;
    throw failure('GetFileSecurity');
  };

  return {
    /** The SECURITY_ATTRIBUTES for a new file. */
    userOnly,
    otherOwner(path: string): string | undefined {
      const sddl = read(path);
      return sddl && isOther(ownerIn(sddl)) ? `${ownerIn(sddl) ?? 'nobody'}, and this process has ${user}` : undefined;
    },
    otherAccess(path: string): string | undefined {
      const sddl = read(path);
      if (sddl === undefined) return undefined;
      // An entry that allows something starts with A, and ends with the account. Without any, all is allowed.
      const allowed = Array.from(sddl.matchAll(/\(A;[^)]*;([^;)]+)\)/g), ([, account]) => account);
      return allowed.length === 0 || allowed.some(isOther) ? `permissions ${sddl}` : undefined;
    },
  };
}
