// One revision of a plan: its report, its forecast, and playing it.

import { link, rangeOf, remember } from "../address.js";
import { fill, h } from "../dom.js";
import { bits, counted, number, percent } from "../format.js";
import { SECOND, formatTime } from "../time.js";
import { badge, card, choice, dialog, empty, field, meter, muted, notice, operatorButton, poll, toast } from "../widgets.js";
import { ENDED, passTable, unplannedTable } from "./passes.js";
import { profileNames, recorder } from "./recorder.js";
import { arrivalTable, binsAndLosses, totals } from "./tables.js";
import { settingsOf } from "./upload.js";

const PLAY_TONES = { waiting: "busy", playing: "busy", stopping: "warn", stopped: "plain", replanned: "plain", finished: "good", failed: "bad" };
const isActive = (play) => ["waiting", "playing", "stopping"].includes(play?.state);

/** Without `asked`, it keeps to the newest revision. */
export function detail({ api, signal, vehicle, parameters }, name, asked) {
  const path = `/vehicles/${vehicle}/plans/${encodeURIComponent(name)}`;
  const [title, playing, figures, books] = [0, 1, 2, 3].map(() => h("div", { class: "stack" }));
  const chart = recorder(signal, (range, isStep) => remember("plans", { vehicle, plan: name, revision: asked, ...range }, isStep));
  const [passes, unplanned, arrivals] = [passTable(() => comparing.refresh()), unplannedTable(), arrivalTable(vehicle)];
  let [plan, report, reported, play, catalog, forecast, played] = [null, null, null, null, null, null, []];
  let asking = null;
  chart.element.hidden = true;

  const isOurs = () => play?.name === name && play.revision === plan.revision;
  const newest = () => plan.revisions.at(-1).revision;

  /** A colleague may have stored a revision since the last look. */
  async function start(route, json) {
    const { revision } = await api.get(path);
    if (revision !== newest()) {
      reporting.refresh();
      return toast(`Nothing was started: revision ${revision} has just been stored. Look at it first.`, "warn");
    }
    const started = await api.send("POST", route, { json: { ...json, revision: plan.revision } });
    for (const each of started.warnings ?? []) toast(each.replaceAll("`", ""), "warn");
    following.refresh();
  }

  const ifOld = () => plan.revision !== newest() && notice("warn", `This is revision ${plan.revision}, and the newest is ${newest()}. `, h("a", { href: link("plans", { vehicle, plan: name }) }, "Open it"));

  function askToPlay() {
    const speed = field("Speed", { name: "speed", type: "number", min: 1e-6, max: 1e12, step: "any", value: 1, required: true },
      "Seconds of the plan in one of the clock. At 1440, a day takes a minute.");
    const onchange = ({ target }) => (speed.querySelector("input").disabled = target.checked);
    const live = h("label", { class: "check" }, h("input", { type: "checkbox", name: "live", onchange }), "Live: follow the calendar, and send the passes' commands");
    const said = catalog?.built === false
      ? notice("warn", "The catalog is not built, so the passes will send nothing from here. ", h("a", { href: link("catalog", { vehicle }) }, "Open Catalog"))
      : h("p", {}, catalog?.listed ? "What the vehicle sends during a pass counts toward it." : "Each pass opens the vehicle's downlink, and sends what is pending.");
    dialog(`Play ${name}, revision ${plan.revision}`, [ifOld(), said, speed, live], "Play", (form) => start(`${path}/play`, form.live ? { live: true } : { speed: Number(form.speed) }));
  }

  function askToReplan() {
    const said = h("p", {}, `Revision ${plan.revision} of ${name} takes over from ${play.name}, revision ${play.revision}. It starts now, from what is really pending.`);
    dialog("Replan from now", [ifOld(), said], "Replan", () => start(`/vehicles/${vehicle}/play/replan`, { name }));
  }

  function askToDelete() {
    dialog(`Delete ${name}?`, h("p", {}, `Its ${counted(plan.revisions.length, "revision")} cannot be brought back. The reports of its passes stay.`), "Delete", async () => {
      await api.send("DELETE", path);
      toast(`Deleted ${name}.`);
      location.assign(link("plans", { vehicle }));
    });
  }

  function showTitle() {
    const revisions = plan.revisions.map((each) => [each.revision, `Revision ${each.revision}, ${formatTime(each.submitted)}`]).reverse();
    const stop = () => api.send("POST", `/vehicles/${vehicle}/play/stop`).then(following.refresh);
    const open = (revision) => location.assign(link("plans", { vehicle, plan: name, revision }));
    fill(title, h("div", { class: "row" }, h("h1", { class: "grow" }, name),
      h("span", { key: `${plan.revision} of ${newest()}` }, choice("Revision", revisions, plan.revision, open)),
      operatorButton("Delete…", askToDelete, { key: "delete" }),
      isActive(play) && play.live && operatorButton("Replan…", askToReplan, { key: "replan" }),
      isActive(play) ? operatorButton("Stop", stop, { class: "primary", key: "stop" }) : operatorButton("Play…", askToPlay, { class: "primary", key: "play" })),
    h("div", { class: "muted" }, `Simulated with ${settingsOf(plan.plan)}. The figures and the chart start from the ${bits(plan.options.pending?.reduce((a, b) => a + b) ?? 0)} that were pending at the upload.`), ifOld());
  }

  const showPasses = () => passes.show(report, forecast, played);

  const reporting = poll(signal, 3000, async (running) => {
    plan = await api.get(path, { revision: asked }, running);
    showTitle();
    if (reported === plan.submitted) return;
    fill(figures, card(null, empty("Simulating…")));
    const wanted = { revision: plan.revision, profile: profileNames(plan.plan.bins) };
    const found = await api.get(`${path}/report`, wanted, running).finally(() => fill(figures));
    if (report) toast(`Revision ${plan.revision} has been stored, and is shown now.`);
    [report, reported, forecast, played] = [found, plan.submitted, null, []];
    fill(figures, totals(report));
    books.replaceChildren(...binsAndLosses(report));
    showPasses();
    chart.element.hidden = false;
    chart.show(report, rangeOf(parameters));
    for (const each of [following, comparing, forecasting]) each.refresh();
  });

  function showPlay() {
    // The plan's clock can be at its end while the downlink is not.
    const behind = play.state === "finished" && (catalog?.paused ? ["downlink paused", "warn"] : catalog?.sending?.transmission.includes(play.id) && ["still sending", "busy"]);
    return card(null, [
      h("div", { class: "row" }, badge(...(behind || [play.state, PLAY_TONES[play.state]])),
        h("span", { class: "grow clip" }, `${play.name}, revision ${play.revision}, ${play.live ? "live" : `at ${number(play.speed)}×`}`),
        muted(play.state === "waiting" ? `until ${formatTime(play.start)} UTC` : `${formatTime(play.start + play.t * SECOND)} UTC, ${percent(play.t / play.duration || 0)}`)),
      isActive(play) && meter(play.t / play.duration, "busy", true),
    ]);
  }

  const following = poll(signal, 1000, async (running) => {
    const before = play;
    ({ play } = await api.get(`/vehicles/${vehicle}/play/latest`, {}, running));
    // Plans also work without a catalog, so its answer is not waited for.
    asking ??= api.get(`/vehicles/${vehicle}/catalog`).catch(() => null).then((found) => {
      [catalog, asking] = [found, null];
      showPlaying();
    });
    showPlaying();
    if (plan && before && (before.id !== play.id || before.state !== play.state)) forecasting.refresh();
    // No event tells that a play has begun, or where its clock stands.
    return isActive(play);
  }, { on: ["playback.*", "catalog.paused", "catalog.unpaused", "catalog.finished"], vehicle, restMs: 3000 });

  function showPlaying() {
    if (!plan) return;
    showTitle();
    const isShown = isActive(play) || isOurs();
    fill(playing, isShown && showPlay(),
      catalog?.paused && notice("warn", h("b", {}, "The downlink is paused. "), catalog.paused, " ", h("a", { href: link("catalog", { vehicle }) }, "Open Catalog")),
      isShown && !play.live && catalog?.built === false && notice("warn", "The catalog is not built, so this play sends nothing from here."));
    playing.hidden = !playing.children.length;
    chart.playAt(isActive(play) && isOurs() ? play.t : null);
  }

  const comparing = poll(signal, 2000, async (running) => {
    if (!report) return;
    const found = await api.get(`/vehicles/${vehicle}/passes`, { plan: name, activity: passes.shownIds(), limit: 1000, unplanned: true }, running);
    const latest = isOurs() ? play : found.passes.filter((each) => each.revision === plan.revision).map((each) => ({ id: each.play, live: each.live })).at(-1);
    // On the calendar a pass happens once, whichever revision was playing then.
    const isLive = latest ? latest.live : play?.live && play.name === name;
    played = found.passes.filter((each) => (isLive ? each.live : each.play === latest?.id));
    showPasses();
    unplanned.show(found.unplanned ?? []);
    return played.some((each) => !ENDED.includes(each.state));
  }, { on: ["playback.*", "catalog.*"], vehicle, gapMs: 1000 });

  // Each forecast is a simulation, so the longer it takes, the more seldom it is asked for.
  const forecasting = poll(signal, 30_000, async (running) => {
    if (!report) return;
    forecast = await api.get(`${path}/forecast`, { revision: plan.revision }, running);
    arrivals.show(report, forecast);
    showPasses();
  }, { on: ["playback.finished", "catalog.*"], vehicle, gapMs: (took) => Math.max(1000, 2 * took), restMs: 30_000 });

  playing.hidden = true;
  const element = h("div", { class: "stack" }, title, reporting.status, following.status, playing, figures, chart.element,
    comparing.status, passes.element, unplanned.element, books, forecasting.status, arrivals.element);
  element.addEventListener("revised", reporting.refresh);
  return element;
}
