// The tree of vehicles and channels. Saved displays refer to its keys, so those must not change.

import { channelOf, metadataOf } from "./values.js";

export const [NAMESPACE, CHANNEL] = ["downrange", "downrange.channel"];
export const ROOT = { namespace: NAMESPACE, key: "vehicles" };
// A folder's view draws all that is in it.
const IN_A_FOLDER = 250;
const MOST_FOUND = 100;
const FRESH_MS = 5000;

// A key goes into addresses and into paths of properties, so it has only plain characters.
const encode = (name) => name.replace(/[^A-Za-z0-9_]/g, (each) => `~${each.charCodeAt(0).toString(16).padStart(4, "0")}`);
const decode = (key) => key.replace(/~([0-9a-f]{4})/g, (_, code) => String.fromCharCode(parseInt(code, 16)));
const identifier = (key) => ({ namespace: NAMESPACE, key });
const location = (key) => `${NAMESPACE}:${key}`;
const folder = (key, name, parent) => ({ identifier: identifier(key), name, type: "folder", location: parent });

/** A key is `VEHICLE`, `VEHICLE_PART` for a part of a long list, or `VEHICLE-NAME` for a channel. */
function partsOf(key) {
  const [, vehicle, part, name] = key.match(/^(\d+)(?:_(\d+)|-(.+))?$/) ?? [];
  return { vehicle: vehicle && Number(vehicle), part: part && Number(part), name: name && decode(name) };
}

export class Dictionary {
  #gateway;
  #lists = new Map();

  constructor(gateway) {
    this.#gateway = gateway;
  }

  async get(key) {
    if (key === ROOT.key) return folder(key, "Downrange", "ROOT");
    const { vehicle, part, name } = partsOf(key);
    if (vehicle === undefined) return undefined;
    if (part === undefined && name === undefined) {
      const found = (await this.#vehicles()).find((each) => each.id === vehicle);
      return found && folder(key, found.name ? `${found.name} (${vehicle})` : `Vehicle ${vehicle}`, location(ROOT.key));
    }
    const channels = await this.#channels(vehicle);
    if (name !== undefined) return channels.get(name) && this.#channel(vehicle, channels, name);
    const names = namesIn(channels, part);
    return names.length ? folder(key, `${names[0]} … ${names.at(-1)}`, location(vehicle)) : undefined;
  }

  async children(key) {
    if (key === ROOT.key) return (await this.#vehicles()).map((each) => identifier(String(each.id)));
    const { vehicle, part } = partsOf(key);
    const channels = await this.#channels(vehicle);
    if (part === undefined && channels.size > IN_A_FOLDER) {
      return Array.from({ length: Math.ceil(channels.size / IN_A_FOLDER) }, (_, n) => identifier(`${vehicle}_${n}`));
    }
    return namesIn(channels, part ?? 0).map((name) => identifier(`${vehicle}-${encode(name)}`));
  }

  /** The channels whose names contain the text, the shortest first. */
  async search(text) {
    const wanted = text.trim().toLowerCase();
    const inVehicle = async ({ id }) => {
      const channels = await this.#channels(id);
      return [...channels.keys()].filter((name) => name.toLowerCase().includes(wanted)).map((name) => [id, channels, name]);
    };
    const found = (await Promise.all((await this.#vehicles()).map(inVehicle))).flat();
    return found.sort((a, b) => a[2].length - b[2].length).slice(0, MOST_FOUND).map((each) => this.#channel(...each));
  }

  #channel(vehicle, channels, name) {
    const { listed, place } = channels.get(name);
    const channel = channelOf(vehicle, listed);
    return {
      identifier: identifier(`${vehicle}-${encode(name)}`),
      name,
      type: CHANNEL,
      location: location(channels.size > IN_A_FOLDER ? `${vehicle}_${Math.floor(place / IN_A_FOLDER)}` : vehicle),
      notes: typeof listed.description === "string" ? listed.description : undefined,
      telemetry: metadataOf(channel, listed.units),
      downrange: channel,
    };
  }

  #vehicles() {
    return this.#list("/vehicles", (answer) => answer.vehicles);
  }

  #channels(vehicle) {
    const byName = (answer) => new Map(answer.channels.map((listed, place) => [listed.name, { listed, place }]));
    return this.#list(`/vehicles/${vehicle}/channels`, byName);
  }

  /** Open MCT asks for each object by itself, and they all share one answer. */
  #list(path, read) {
    if (!this.#lists.has(path)) {
      const forget = () => this.#lists.delete(path);
      const list = this.#gateway.get(path).then(read);
      list.then(() => setTimeout(forget, FRESH_MS), forget);
      this.#lists.set(path, list);
    }
    return this.#lists.get(path);
  }
}

function namesIn(channels, part) {
  return [...channels.keys()].slice(part * IN_A_FOLDER, (part + 1) * IN_A_FOLDER);
}
