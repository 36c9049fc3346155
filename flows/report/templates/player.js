// Each spectrogram becomes its clip's play button. Without scripts the browser's controls stay.
let playing = null;
for (const clip of document.querySelectorAll(".clip")) {
  const audio = clip.querySelector("audio");
  const button = clip.querySelector("button");
  const draw = () => {
    button.setAttribute("aria-pressed", !audio.paused);
    clip.style.setProperty("--played", audio.currentTime / audio.duration || 0);
    if (!audio.paused) requestAnimationFrame(draw);
  };
  audio.controls = button.hidden = false;
  audio.addEventListener("play", draw);
  audio.addEventListener("pause", draw);
  button.addEventListener("click", () => {
    if (!audio.paused) return audio.pause();
    playing?.pause();
    playing = audio;
    audio.currentTime = 0;
    audio.play().catch((error) => {
      if (error.name !== "AbortError") throw error; // another clip was started first
    });
  });
}
