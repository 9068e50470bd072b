import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import './models.js';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

export const launch = (args, env) => spawnWatched([process.execPath, MAIN, ...args], env);

export function spawnWatched([command, ...args], env = {}, cwd = undefined) {
  const child = spawn(command, args, { cwd, env: { ...process.env, ...env } });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  const finished = once(child, 'close').then(([code]) => ({ code, ...output }));

  /** Resolves with the match once stderr has one. */
  const printed = (pattern) =>
    new Promise((resolve, reject) => {
      const look = () => pattern.test(output.stderr) && resolve(pattern.exec(output.stderr));
      child.stderr.on('data', look);
      finished.then(() => reject(new Error(`ended without ${pattern}: ${output.stderr}`)));
      look();
    });
  return { child, output, finished, printed };
}

export const tcrm = (args, env) => launch(args, env).finished;

export const startServer = (t, args = [], env = {}) =>
  whenServing(t, launch(['serve', '--port', '0', ...args], env));

export async function whenServing(t, server) {
  t.teardown(() => {
    server.child.kill();
    return server.finished;
  });
  const [url] = await server.printed(/http:\S+(?=\n)/);
  const post = async (route, body, headers) =>
    (await fetch(url + route, { method: 'POST', body: JSON.stringify(body), headers })).json();
  return { ...server, url, post };
}

/** A server's metrics, by name with any labels. */
export async function metricsOf(url) {
  const lines = (await (await fetch(`${url}/metrics`)).text()).matchAll(/^(\w\S*) (\S+)$/gm);
  return Object.fromEntries([...lines].map(([, name, value]) => [name, Number(value)]));
}
