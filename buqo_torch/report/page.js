"use strict";

// Sorting. Cells without a value stay last in either direction.
for (const head of document.querySelectorAll("#answers thead th")) {
  head.addEventListener("click", () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of head.parentNode.cells) other.removeAttribute("aria-sort");
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const numeric = head.classList.contains("number"), body = head.closest("table").tBodies[0];
    const key = (row) => {
      const cell = row.cells[head.cellIndex];
      return numeric ? cell.dataset.value : cell.textContent;
    };
    const order = (a, b) => (numeric ? a - b : a.localeCompare(b, "en", { numeric: true }));
    body.append(...[...body.rows].sort((a, b) => !key(a) - !key(b) || sign * order(key(a), key(b))));
  });
}

// Zooming and panning move the scene's viewBox.
const viewer = document.getElementById("viewer"), scene = viewer.querySelector(".scene");
const view = scene.viewBox.baseVal, { width, height } = view;
const within = (value, low, high) => Math.min(Math.max(value, low), high);
const pointAt = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(scene.getScreenCTM().inverse());

function moveTo(x, y) {
  view.x = within(x, 0, width - view.width);
  view.y = within(y, 0, height - view.height);
}

function zoom(factor, about = { x: view.x + view.width / 2, y: view.y + view.height / 2 }) {
  const share = within(view.width / width / factor, Math.min(1, 8 / Math.max(width, height)), 1);
  const change = (share * width) / view.width;
  [view.width, view.height] = [share * width, share * height];
  moveTo(about.x - (about.x - view.x) * change, about.y - (about.y - view.y) * change);
  scene.style.setProperty("--shrink", share);
  scene.classList.toggle("zoomed", share < 1);
}

for (const button of viewer.querySelectorAll("[data-zoom]")) {
  button.addEventListener("click", () => zoom(Number(button.dataset.zoom)));
}
scene.addEventListener("dblclick", (event) => zoom(2, pointAt(event)));
scene.addEventListener("wheel", (event) => {
  if (event.deltaY > 0 && !scene.classList.contains("zoomed")) return; // The page scrolls on.
  event.preventDefault();
  zoom(Math.exp(-within(event.deltaY * (event.deltaMode ? 30 : 1), -100, 100) / 400), pointAt(event));
}, { passive: false });

let grabbed = null;
scene.addEventListener("pointerdown", (event) => (grabbed = pointAt(event)));
scene.addEventListener("pointermove", (event) => {
  if (!grabbed || !event.buttons) return;
  const now = pointAt(event);
  moveTo(view.x + grabbed.x - now.x, view.y + grabbed.y - now.y);
});
window.addEventListener("pointerup", () => (grabbed = null));

viewer.querySelector("select").addEventListener("change", ({ target: { selectedIndex } }) => {
  scene.querySelectorAll("image").forEach((image, index) => {
    image.setAttribute("display", index === selectedIndex ? "inline" : "none");
  });
  viewer.querySelectorAll("figcaption > div").forEach((bar, index) => (bar.hidden = index !== selectedIndex));
});
