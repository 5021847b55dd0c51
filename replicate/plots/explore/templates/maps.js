// Fields from their modes, and maps of them on a canvas. Plotly has no plot of a triangle mesh
// that works without WebGL.
"use strict";

const PIXELS = 100000; // In one map: sharp on a phone, and quick to fill.
const SLENDEREST = 12; // A domain whose sides are in a larger ratio is not drawn to scale.
const ARROWS = 130; // About how many a map has.
const DOT = 3; // Half the side of a scattered point, in pixels.

function unpacked(text, Type) {
  return new Type(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

// A function from a solution's row to the values of a field in it.
function expansion(field) {
  const modes = unpacked(field.modes, Float32Array);
  const weights = unpacked(field.weights, Float32Array);
  const size = modes.length / field.rank;
  return (row) => {
    const values = new Float64Array(size);
    for (let k = 0; k < field.rank; k++) {
      const weight = field.unit * weights[row * field.rank + k];
      const mode = modes.subarray(k * size, (k + 1) * size);
      for (let i = 0; i < size; i++) values[i] += weight * mode[i];
    }
    return values;
  };
}

// For each pixel, the cell that it lies in, that cell's corners, and their shares in the pixel.
class Raster {
  constructor(mesh) {
    const ratio = mesh.extent[0] / mesh.extent[1] || 1;
    this.ratio = Math.min(Math.max(ratio, 1 / SLENDEREST), SLENDEREST);
    this.isToScale = ratio === this.ratio;
    this.width = Math.round(Math.sqrt(PIXELS * this.ratio));
    this.height = Math.round(Math.sqrt(PIXELS / this.ratio));
    this.cells = new Int32Array(this.width * this.height).fill(-1);
    this.corners = new Uint32Array(3 * this.cells.length);
    this.shares = new Float32Array(3 * this.cells.length);

    const points = unpacked(mesh.points, Float32Array);
    const triangles = unpacked(mesh.triangles, Uint32Array);
    const place = (point) => [points[2 * point] * this.width, points[2 * point + 1] * this.height];
    for (let cell = 0; 3 * cell < triangles.length; cell++) {
      const corners = [...triangles.subarray(3 * cell, 3 * cell + 3)];
      this.addTriangle(cell, corners, corners.map(place));
    }
    if (triangles.length === 0) {
      for (let point = 0; 2 * point < points.length; point++) this.addDot(point, place(point));
    }
  }

  addTriangle(cell, corners, [[ax, ay], [bx, by], [cx, cy]]) {
    const area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay);
    this.eachPixel([ax, bx, cx], [ay, by, cy], (pixel, x, y) => {
      const b = ((x - ax) * (cy - ay) - (cx - ax) * (y - ay)) / area;
      const c = ((bx - ax) * (y - ay) - (x - ax) * (by - ay)) / area;
      const isInside = Math.min(b, c, 1 - b - c) >= -1e-6; // Round-off must leave no gaps.
      if (isInside) this.assign(pixel, cell, corners, [1 - b - c, b, c]);
    });
  }

  addDot(point, [x, y]) {
    this.eachPixel([x - DOT, x + DOT], [y - DOT, y + DOT], (pixel) => {
      this.assign(pixel, point, [point, point, point], [1, 0, 0]);
    });
  }

  // Visit the centre of each pixel in the box around some places.
  eachPixel(xs, ys, visit) {
    const right = Math.min(Math.max(...xs), this.width);
    const bottom = Math.min(Math.max(...ys), this.height);
    for (let y = Math.max(Math.floor(Math.min(...ys)), 0); y < bottom; y++) {
      for (let x = Math.max(Math.floor(Math.min(...xs)), 0); x < right; x++) {
        visit(y * this.width + x, x + 0.5, y + 0.5);
      }
    }
  }

  assign(pixel, cell, corners, shares) {
    this.cells[pixel] = cell;
    this.corners.set(corners, 3 * pixel);
    this.shares.set(shares, 3 * pixel);
  }

  // One component at a pixel, of values that have `stride` of them for each point.
  sample(values, pixel, stride = 1, component = 0) {
    const { corners, shares } = this;
    const k = 3 * pixel;
    return (
      shares[k] * values[stride * corners[k] + component] +
      shares[k + 1] * values[stride * corners[k + 1] + component] +
      shares[k + 2] * values[stride * corners[k + 2] + component]
    );
  }
}

// Draws one field of any solution, on one colour scale for all stops of the slider.
class Painter {
  constructor(field, raster) {
    this.field = field;
    this.raster = raster;
    this.valuesOf = expansion(field);
    const bytes = Uint8ClampedArray.from(field.shades.flatMap((shade) => [...shade, 255]));
    this.bar = new ImageData(bytes, field.shades.length, 1);
    this.shades = new Uint32Array(bytes.buffer);
    this.image = new ImageData(raster.width, raster.height);
  }

  draw(canvas, row) {
    const { field, raster, shades } = this;
    const values = this.valuesOf(row);
    const scalars = field.isVector ? this.lengths(values) : values;
    const [low, high] = field.range;
    const top = shades.length - 1;
    const pixels = new Uint32Array(this.image.data.buffer).fill(0);
    for (let pixel = 0; pixel < pixels.length; pixel++) {
      const cell = raster.cells[pixel];
      if (cell < 0) continue;
      const value = field.byCell ? scalars[cell] : raster.sample(scalars, pixel);
      if (Number.isNaN(value)) continue;
      const shade = Math.round((top * (value - low)) / (high - low));
      pixels[pixel] = shades[Math.min(Math.max(shade, 0), top)];
    }
    const context = canvas.getContext("2d");
    context.putImageData(this.image, 0, 0);
    if (field.isVector) this.drawArrows(context, values);
  }

  lengths(values) {
    const stride = this.field.components;
    const squares = new Float64Array(values.length / stride);
    for (let i = 0; i < values.length; i++) squares[Math.floor(i / stride)] += values[i] ** 2;
    return squares.map(Math.sqrt);
  }

  // An arrow's length goes with the root of the vector's, so that slow eddies still show.
  drawArrows(context, values) {
    const { field, raster } = this;
    const spacing = Math.sqrt(PIXELS / ARROWS);
    const rows = Math.max(Math.round(raster.height / spacing), 1);
    context.beginPath();
    for (let row = 0; row < rows; row++) {
      const y = Math.floor(((row + 0.5) * raster.height) / rows);
      for (let x = spacing / 2; x < raster.width; x += spacing) {
        const pixel = y * raster.width + Math.floor(x);
        if (raster.cells[pixel] < 0) continue;
        const [vx, vy] = [0, 1].map((k) => raster.sample(values, pixel, field.components, k));
        const half = 0.45 * spacing * Math.sqrt(Math.hypot(vx, vy) / field.range[1]);
        if (!(half > 1.5)) continue; // Shorter than its own head.
        context.translate(x, y + 0.5);
        context.rotate(Math.atan2(-vy, vx));
        context.moveTo(-half, 0);
        context.lineTo(half, 0);
        context.moveTo(half - 4, -2.5);
        context.lineTo(half, 0);
        context.lineTo(half - 4, 2.5);
        context.resetTransform();
      }
    }
    context.strokeStyle = "rgba(255, 255, 255, 0.85)";
    context.lineWidth = 1.2;
    context.stroke();
  }
}
