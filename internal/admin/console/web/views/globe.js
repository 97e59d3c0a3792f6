// Geometry on the sphere that the server uses. Points are {lat, lon} in degrees, and lengths are metres.

const earthRadius = 6371008.8, degree = Math.PI / 180;
const {sin, cos, atan2, hypot} = Math;

const vectorOf = ({lat, lon}) =>
  [cos(lat * degree) * cos(lon * degree), cos(lat * degree) * sin(lon * degree), sin(lat * degree)];
const pointOf = ([x, y, z]) => ({lat: atan2(z, hypot(x, y)) / degree, lon: atan2(y, x) / degree});
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const sum = terms => [0, 1, 2].map(i => terms.reduce((total, [weight, vector]) => total + weight * vector[i], 0));

/** The directions up, east and north at a point. */
const frameAt = ({lat, lon}) =>
  [vectorOf({lat, lon}), vectorOf({lat: 0, lon: lon + 90}), vectorOf({lat: lat + 90, lon})];

export const middleOf = points => pointOf(sum(points.map(point => [1, vectorOf(point)])));

/** Returns the azimuthal equidistant projection: a point's [east, south] of the centre. */
export function projection(centre) {
  const frame = frameAt(centre);
  return point => {
    const vector = vectorOf(point), [up, east, north] = frame.map(axis => dot(axis, vector));
    const aside = hypot(east, north), stretch = aside && earthRadius * atan2(aside, up) / aside;
    return [east * stretch, -north * stretch];
  };
}

const steps = length => Array.from({length}, (_, i) => i / length);

/** Returns the boundary of a polygon, whose edges are great circles, or of an arc. */
export function outline({polygon, arc}) {
  if (polygon) {
    const corners = polygon.map(vectorOf);
    return corners.flatMap((from, i) =>
      steps(8).map(t => pointOf(sum([[1 - t, from], [t, corners[(i + 1) % corners.length]]]))));
  }
  const [up, east, north] = frameAt(arc.center), angle = arc.radius_m / earthRadius, span = arc.included_deg || 360;
  const rim = [...steps(90), 1].map(t => {
    const bearing = ((arc.offset_deg ?? 0) + t * span) * degree;
    return pointOf(sum([[cos(angle), up], [sin(angle) * sin(bearing), east], [sin(angle) * cos(bearing), north]]));
  });
  return span < 360 ? [arc.center, ...rim] : rim;
}
