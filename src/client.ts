/** Calls a tcrm server, with the methods of `Scorer`. */
import { setTimeout } from 'node:timers/promises';
import type {
  ScoreRequest,
  StepsRequest,
  TrajectoryRequest,
  ValuesRequest,
} from './api/requests.js';
import {
  errorResponse,
  type Info,
  type ScoreResponse,
  type StepsResponse,
  type TrajectoryResponse,
  type ValuesResponse,
} from './api/responses.js';
import { messageOf, TcrmError } from './errors.js';

export interface ClientOptions {
  apiKey?: string | undefined;
  /** How long to keep trying a server that is busy, starting or out of reach. Default 300. */
  retrySeconds?: number;
  /** A longer list of items is sent as several requests. Default 256. */
  batchSize?: number;
}

const RETRIED_STATUSES = [502, 503, 504];

export class Client {
  readonly #url: URL;
  readonly #headers: Record<string, string> = { 'content-type': 'application/json' };
  readonly #retrySeconds: number;
  readonly #batchSize: number;

  /** The key may also be the password in `url`. */
  constructor(url: string, { apiKey, retrySeconds = 300, batchSize = 256 }: ClientOptions = {}) {
    if (!/^https?:\/\//.test(url) || !URL.canParse(url)) {
      throw new TcrmError("the server's URL must look like http://host:8080");
    }
    if (!(Number.isInteger(batchSize) && batchSize > 0))
      throw new TcrmError('batchSize must be a positive integer');
    this.#url = new URL(url.replace(/\/?$/, '/'));
    const key = apiKey ?? decodeURIComponent(this.#url.password);
    if (key) this.#headers.authorization = `Bearer ${key}`;
    Object.assign(this.#url, { username: '', password: '' });
    this.#retrySeconds = retrySeconds;
    this.#batchSize = batchSize;
  }

  score(request: ScoreRequest): Promise<ScoreResponse> {
    return this.#inBatches('score', request);
  }

  trajectory(request: TrajectoryRequest): Promise<TrajectoryResponse> {
    return this.#inBatches('trajectory', request);
  }

  steps(request: StepsRequest): Promise<StepsResponse> {
    return this.#inBatches('steps', request);
  }

  values(request: ValuesRequest): Promise<ValuesResponse> {
    return this.#inBatches('values', request);
  }

  info(): Promise<Info> {
    return this.#call('info');
  }

  async #inBatches<Reply extends ScoreResponse>(route: string, request: object): Promise<Reply> {
    const { items } = request as { items?: unknown };
    if (!Array.isArray(items) || items.length === 0) return this.#call(route, request);
    const replies: Reply[] = [];
    for (let start = 0; start < items.length; start += this.#batchSize) {
      const batch = { ...request, items: items.slice(start, start + this.#batchSize) };
      const reply = await this.#call<Reply>(route, batch).catch((error: TcrmError) => {
        const renumber = (_: string, index: string): string => `items[${start + Number(index)}]`;
        throw new TcrmError(error.message.replace(/^items\[(\d+)\]/, renumber), error.code);
      });
      replies.push(reply);
    }
    const tokens = replies.reduce((total, { usage }) => total + usage.tokens, 0);
    return {
      ...replies[0]!,
      results: replies.flatMap(({ results }) => results),
      usage: { tokens },
    };
  }

  async #call<Reply>(route: string, request?: object): Promise<Reply> {
    const url = new URL(route, this.#url);
    const init = {
      headers: this.#headers,
      ...(request && { method: 'POST', body: JSON.stringify(request) }),
    };
    const deadline = Date.now() + 1000 * this.#retrySeconds;
    for (let pause = 100; ; pause = Math.min(2 * pause, 5000)) {
      const { status, text } = await fetch(url, init)
        .then(async (response) => ({ status: response.status, text: await response.text() }))
        .catch((error) => ({ status: 0, text: messageOf(error.cause ?? error) }));
      const body = tryJson(text);
      if (status === 200 && body && typeof body === 'object' && 'model' in body)
        return body as Reply;

      const mayPass = status === 0 || RETRIED_STATUSES.includes(status);
      if (!mayPass || Date.now() + pause > deadline) {
        const { data } = errorResponse.safeParse(body);
        if (data) throw new TcrmError(data.error.message, data.error.code);
        const fault = status ? `answered ${status}, not as tcrm does` : `is out of reach (${text})`;
        throw new TcrmError(`${url} ${fault}; check the URL and the server`, 'not_ready');
      }
      await setTimeout(pause * (0.5 + Math.random()));
    }
  }
}

function tryJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
