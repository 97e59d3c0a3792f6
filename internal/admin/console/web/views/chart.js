// Draws areas and devices in pixels, at one scale in both directions.

import {patch, svg} from '../dom.js';
import {middleOf, outline, projection} from './globe.js';

const maxLabels = 40, margin = 48, smallestView = 200; // metres

const pairs = points => points.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`);

/** The longest round length that takes at most 160 pixels. */
function scaleBar(metresPerPixel, height) {
  const most = 160 * metresPerPixel, power = 10 ** Math.floor(Math.log10(most));
  const metres = [5, 2, 1].map(n => n * power).find(length => length <= most);
  return svg('g', {class: 'scale', transform: `translate(20 ${height - 20})`, 'data-key': 'scale'},
    svg('path', {d: `M0,-6V0H${metres / metresPerPixel}V-6`}),
    svg('text', {y: -12}, metres < 1000 ? `${metres} m` : `${(metres / 1000).toLocaleString('en')} km`));
}

function drawArea({kind, label, rim, holes}, i, toPixels, labelled) {
  const points = rim.map(toPixels), [x, y] = points.reduce((a, b) => b[1] < a[1] ? b : a);
  const cuts = holes.map(hole => pairs(hole.map(toPixels)).join(' ')), shape = pairs(points).join(' ');
  const mask = cuts.length > 0 && `url(#holes-${i})`; // holes may overlap, or reach outside
  return svg('g', {class: `area ${kind}`}, svg('title', null, `${label}: ${kind} area`),
    mask && svg('mask', {id: `holes-${i}`}, svg('polygon', {points: shape, fill: 'white'}),
      cuts.map(cut => svg('polygon', {points: cut, fill: 'black'}))),
    svg('g', {class: 'shape', mask}, svg('polygon', {points: shape}),
      cuts.map(cut => svg('polygon', {class: 'hole', points: cut}))),
    labelled && svg('text', {x, y: y - 6}, label));
}

function drawDevices(devices, toPixels, {width, height}) {
  const visible = devices.map(device => ({...device, at: toPixels(device.place)}))
    .filter(({at: [x, y]}) => x >= 0 && y >= 0 && x <= width && y <= height);
  if (visible.length > maxLabels) {
    return [false, true].map(active => svg('path', {
      class: `unlabelled ${active ? 'active' : ''}`,
      d: pairs(visible.filter(d => d.active === active).map(d => d.at)).map(xy => `M${xy}h0`).join(''),
    }));
  }
  const labels = []; // each moves down until it covers none of the earlier ones
  return visible.map(({at: [x, y], active, href, label, hint}) => {
    let line = y;
    while (labels.some(([otherX, otherY]) => Math.abs(otherX - x) < 80 && Math.abs(otherY - line) < 14)) line += 14;
    labels.push([x, line]);
    return svg('a', {class: `device ${active ? 'active' : ''}`, href}, svg('title', null, hint),
      svg('circle', {cx: x, cy: y, r: 5}), svg('text', {x: x + 9, y: line + 4}, label));
  });
}

/** It fits its content until the reader moves it. */
export class Chart {
  element = svg('svg', {
    class: 'chart', tabindex: 0, role: 'group',
    'aria-label': 'Map, north up. Arrow keys move it, plus and minus zoom.',
  });
  #content = {areas: [], devices: []};
  #areas = []; #devices = []; // projected
  #project; #view; #moved = false;

  constructor() {
    const e = this.element;
    new ResizeObserver(() => this.show(this.#content)).observe(e);
    e.onpointermove = event => event.buttons === 1 && this.#move(-event.movementX, -event.movementY);
    e.onwheel = event => {
      event.preventDefault();
      const {left, top, width, height} = e.getBoundingClientRect();
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, event.clientX - left - width / 2, event.clientY - top - height / 2);
    };
    e.onkeydown = event => {
      const step = {ArrowLeft: [-60, 0], ArrowRight: [60, 0], ArrowUp: [0, -60], ArrowDown: [0, 60]}[event.key];
      const factor = {'+': 2, '=': 2, '-': 0.5}[event.key];
      if (event.ctrlKey || event.metaKey || !step && !factor) return;
      event.preventDefault();
      step ? this.#move(...step) : this.zoom(factor);
    };
  }

  /** areas are {kind, label, shape}, and devices {position, active, href, label, hint}. */
  show(content) {
    const {areas, devices} = this.#content = content;
    const rims = areas.map(area => outline(area.shape));
    const points = [...rims.flat(), ...devices.map(device => device.position)];
    if (!points.length) return patch(this.element);
    if (!this.#moved) this.#project = projection(middleOf(points));
    this.#areas = areas.map((area, i) => ({
      ...area, rim: rims[i].map(this.#project),
      holes: (area.shape.holes ?? []).map(hole => outline(hole).map(this.#project)),
    }));
    this.#devices = devices.map(device => ({...device, place: this.#project(device.position)}));
    if (!this.#moved) this.#frame(points.map(this.#project));
    this.#draw();
  }

  fit() {
    this.#moved = false;
    this.show(this.#content);
  }

  #frame(places) {
    const {width, height} = this.element.getBoundingClientRect();
    const [[left, right], [top, bottom]] = [0, 1].map(axis =>
      places.reduce(([low, high], place) => [Math.min(low, place[axis]), Math.max(high, place[axis])],
        [Infinity, -Infinity]));
    const scaleFor = (metres, pixels) => Math.max(metres, smallestView) / Math.max(pixels - 2 * margin, 1);
    const scale = Math.max(scaleFor(right - left, width), scaleFor(bottom - top, height));
    this.#view = {x: (left + right) / 2, y: (top + bottom) / 2, scale};
  }

  /** Zooms around the pixel that is dx and dy from the middle. */
  zoom(factor, dx = 0, dy = 0) {
    if (!this.#view) return;
    const before = this.#view.scale;
    this.#view.scale = Math.min(Math.max(before / factor, 0.02), 100_000);
    this.#move(dx * (before / this.#view.scale - 1), dy * (before / this.#view.scale - 1));
  }

  #move(dx, dy) {
    if (!this.#view) return;
    this.#moved = true;
    this.#view.x += dx * this.#view.scale;
    this.#view.y += dy * this.#view.scale;
    this.#draw();
  }

  #draw() {
    const size = this.element.getBoundingClientRect(), {x, y, scale} = this.#view;
    const toPixels = ([east, south]) => [size.width / 2 + (east - x) / scale, size.height / 2 + (south - y) / scale];
    patch(this.element,
      svg('g', null, this.#areas.map((area, i) => drawArea(area, i, toPixels, this.#areas.length <= maxLabels))),
      svg('g', null, drawDevices(this.#devices, toPixels, size)), scaleBar(scale, size.height));
  }
}
