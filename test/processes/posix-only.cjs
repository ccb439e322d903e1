// Preloaded to make Linux look like a system that has no futex, /proc, fallocate or huge pages.
const fs = require('node:fs');
const { syncBuiltinESMExports } = require('node:module');

for (const name of ['existsSync', 'openSync', 'readFileSync', 'readlinkSync', 'statSync']) {
  const real = fs[name];
  fs[name] = (path, ...rest) => real(typeof path === 'string' ? path.replace(/^\/proc\//, '/no-proc/') : path, ...rest);
}
syncBuiltinESMExports();

const koffi = require(`@koromix/koffi-${process.platform}-${process.arch}`);
const { load } = koffi;
const missing = () => {
  koffi.errno(require('node:os').constants.errno.ENOSYS);
  return -1;
};
missing.async = (...values) => setImmediate(() => values.at(-1)(null, missing()));
koffi.load = (name) => {
  const library = load(name);
  return {
    symbol: (symbol) => library.symbol(symbol),
    func: (prototype) => (/ (syscall|fallocate|madvise)\(/.test(prototype) ? missing : library.func(prototype)),
  };
};
