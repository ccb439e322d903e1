// The model test of loading, with many more orders of events than the quick set has time for.
process.env.RUNS ??= '2000';
await import('../load/model.test.js');
