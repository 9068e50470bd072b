import { fileURLToPath } from 'node:url';

/** Written by PyArrow: `pairs` in two row groups with Snappy, and `nested` with Zstandard. */
export const parquetPath = (name) =>
  fileURLToPath(new URL(`../fixtures/parquet/${name}.parquet`, import.meta.url));
