// Tags and file names only ever reach the page through textContent.
const $ = (selector, within = document) => within.querySelector(selector);
const percent = (share) => `${(100 * share).toFixed(0)}%`;
const clock = (s) => `${Math.floor(s / 60)}:${String(Math.floor(s % 60)).padStart(2, "0")}`;
const figures = [$("#excerpt"), $("#estimate")];
let question = null;
let lastStep = null;
let lastPlayed = figures[0];

function complain(text) {
  $("#problem").textContent = text;
  $("#problem").hidden = !text;
}

async function ask(route, body = {}) {
  const reply = await fetch(route, { method: "POST", body: JSON.stringify(body) }).catch(() => {
    throw new Error("tacet review has stopped. Run it again to go on: earlier answers are saved.");
  });
  if (!reply.ok) throw new Error(await reply.text());
  return reply.json();
}

function enableAnswers(enabled) {
  for (const button of document.querySelectorAll("[data-heard]")) button.disabled = !enabled;
}

async function change(route, body) {
  // A second key press must not answer an excerpt that has not been played.
  const buttons = [...document.querySelectorAll(".answers button:enabled:not(#pause)")];
  for (const button of buttons) button.disabled = true;
  try {
    show(await ask(route, body));
  } catch (error) {
    complain(error.message);
    for (const button of buttons) button.disabled = false;
  }
}

function play(figure, fromStart = true) {
  for (const each of figures) $("audio", each).pause();
  const audio = $("audio", figure);
  if (!audio.src) return;
  lastPlayed = figure;
  if (fromStart) audio.currentTime = 0;
  audio.play().catch(() => {}); // a browser plays nothing before the first key or click
}

function pauseOrPlay() {
  const audio = $("audio", lastPlayed);
  if (audio.paused) play(lastPlayed, false);
  else audio.pause();
}

async function load(figure, asked) {
  const clip = await ask(figure.id, { excerpt_id: asked.excerpt_id });
  if (asked !== question) return null;
  $("img", figure).src = clip.picture;
  $("audio", figure).src = clip.audio;
  return clip;
}

async function present(asked) {
  const caption = $("#estimate figcaption span");
  for (const each of document.querySelectorAll(".source")) each.textContent = asked.source;
  $("#name").textContent = asked.name;
  $("#path").textContent = asked.path;
  $("#start").textContent = clock(asked.start_s);
  $("#follow-up").hidden = $("#skip").disabled = !asked.is_follow_up;
  $("#sampled").hidden = asked.is_follow_up;
  $("#later").hidden = !asked.is_drawn;
  $("#estimate").hidden = $("#hint").hidden = !asked.has_estimate;
  caption.textContent = "Separating…";
  try {
    if (!(await load($("#excerpt"), asked))) return;
    enableAnswers(true);
    play($("#excerpt"));
    const clip = asked.has_estimate && (await load($("#estimate"), asked));
    if (clip) {
      const gain = clip.gain_db.toFixed(0);
      caption.textContent = `The miner’s estimate of the ${asked.source}, ${gain} dB louder`;
    }
  } catch (error) {
    if (asked !== question) return;
    complain(error.message);
    caption.textContent = "There is no estimate.";
    $("[data-heard=unsure]").disabled = false; // the way past an excerpt that cannot be played
  }
}

function finding({ source, purity, answered, open, sentences }) {
  const size = answered + open;
  const card = $("#source").content.firstElementChild.cloneNode(true);
  card.classList.toggle("current", source === question?.source);
  $("h3", card).textContent = `Without ${source}`;
  $("strong", card).textContent = purity ? percent(purity.value) : "–";
  if (purity) $(".interval", card).textContent = `${percent(purity.low)} to ${percent(purity.high)}`;
  Object.assign($("progress", card), { max: size, value: answered });
  $(".count", card).textContent = `${answered} of ${size} answered`;
  for (const sentence of sentences) {
    const line = Object.assign(document.createElement("p"), { className: "small" });
    line.textContent = sentence.replaceAll("`", "");
    card.append(line);
  }
  return card;
}

async function refreshReport() {
  $("#report").textContent = "";
  try {
    const { path } = await ask("report");
    $("#report").textContent = path ? `The report shows your answers: ${path}` : "";
  } catch (error) {
    complain(error.message);
  }
}

function show(state) {
  ({ question, last_step: lastStep } = state);
  complain(state.is_stale ? "Another tab or review has answered in the meantime, so that key changed nothing. This is where the review stands now." : "");
  for (const figure of figures) {
    $("audio", figure).pause();
    for (const part of ["audio", "img"]) $(part, figure).removeAttribute("src");
  }
  $("#workspace").textContent = state.workspace;
  for (const each of document.querySelectorAll(".root")) each.textContent = state.root;
  $("#extract").hidden = !state.must_extract;
  $("#question").hidden = !question;
  $("#done").hidden = Boolean(question);
  $("#undo").disabled = !lastStep;
  $("#skip").disabled = true;
  $("#sources").replaceChildren(...state.sources.map(finding));
  enableAnswers(false);
  for (const each of document.querySelectorAll("[data-heard], #pause")) each.hidden = !question;
  $("#hint").hidden = true;
  if (question) present(question);
  else refreshReport();
}

function moveCursors() {
  for (const figure of figures) {
    const { ended, currentTime, duration } = $("audio", figure);
    $(".cursor", figure).style.left = currentTime && !ended ? percent(currentTime / duration) : "";
  }
  $("#pause span").textContent = $("audio", lastPlayed).paused ? "Play" : "Pause";
  requestAnimationFrame(moveCursors);
}

for (const button of document.querySelectorAll("[data-heard]")) {
  button.onclick = () => change("answer", { excerpt_id: question.excerpt_id, heard: button.dataset.heard });
}
for (const figure of figures) $("button", figure).onclick = () => play(figure);
$("#undo").onclick = () => change("undo", { step: lastStep });
$("#pause").onclick = pauseOrPlay;
$("#skip").onclick = () => change("skip", { excerpt_id: question.excerpt_id });
document.onkeydown = (event) => {
  if (event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  const key = event.key.toLowerCase();
  const button = [...document.querySelectorAll("[data-key]")].find((each) => each.dataset.key === key);
  if (!button) return;
  event.preventDefault(); // the space bar must not also press the answer that has the focus
  button.click();
};
document.onkeyup = (event) => {
  if (event.key === " ") event.preventDefault();
};
moveCursors();
change("state");
