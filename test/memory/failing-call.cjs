// Preloaded to make a function of the C library fail. `globalThis.failing` has its name and the error's code, and may
// limit that to so many `times`, or to calls with this `second` argument.
const { errno } = require('node:os').constants;

const koffi = require(`@koromix/koffi-${process.platform}-${process.arch}`);
const { load } = koffi;
koffi.load = (path) => {
  const library = load(path);
  const func = (prototype) => {
    const real = library.func(prototype);
    const call = (...values) => {
      const { name, code, second = values[1], times = Infinity } = globalThis.failing;
      if (!prototype.includes(` ${name}(`) || values[1] !== second || times === 0) return real(...values);
      globalThis.failing.times = times - 1;
      koffi.errno(errno[code]);
      return -1;
    };
    return Object.assign(call, { async: real.async });
  };
  return { symbol: (symbol) => library.symbol(symbol), func };
};
