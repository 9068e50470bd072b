import { createRequire } from 'node:module';

// Required, because tap's import hook cannot follow this package's own imports.
const { parquetWriteBuffer } = createRequire(import.meta.url)('hyparquet-writer');

export const parquetOf = (options) => Buffer.from(parquetWriteBuffer(options));
