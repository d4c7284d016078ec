for (const swipe of document.querySelectorAll(".swipe")) {
  const slider = swipe.querySelector("input");
  const follow = () => swipe.style.setProperty("--at", slider.value + "%");
  slider.addEventListener("input", follow);
  follow();
}
