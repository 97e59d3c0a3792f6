package geo

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestCodesOfKnownPlaces(t *testing.T) {
	for _, c := range []struct {
		Point
		lat, lon uint32
	}{
		{Point{48.8566, 2.3522}, 4553765, 109620},
		{Point{40.7128, -74.0060}, 3794707, 13328286},
		{Point{-33.8688, 151.2093}, 11545408, 7046864},
		{Point{-34.6037, -58.3816}, 11613906, 14056436},
		{Point{90, -180}, 1<<23 - 1, 1 << 23},
		{Point{-90, -1e-9}, MaxCode, MaxCode},
	} {
		if lat, lon := c.Codes(); lat != c.lat || lon != c.lon {
			t.Errorf("%v has the codes %d, %d, want %d, %d", c.Point, lat, lon, c.lat, c.lon)
		}
		if p, err := FromCodes(c.lat, c.lon); err != nil || math.Abs(p.Lat-c.Lat) > 1.1e-5 || math.Abs(p.Lon-c.Lon) > 2.2e-5 {
			t.Errorf("%d, %d decode to %v (%v), want %v", c.lat, c.lon, p, err, c.Point)
		}
	}
	for _, codes := range [][2]uint32{{MaxCode + 1, 0}, {0, MaxCode + 1}} {
		if _, err := FromCodes(codes[0], codes[1]); err == nil {
			t.Errorf("the codes %v were accepted", codes)
		}
	}
}

func TestEveryCodeSurvivesDecoding(t *testing.T) {
	for code := uint32(0); code <= MaxCode; code += 7 {
		p, err := FromCodes(code, code)
		if lat, lon := p.Codes(); err != nil || lat != code || lon != code {
			t.Fatalf("%d came back as %d, %d (%v)", code, lat, lon, err)
		}
	}
}

// travel goes an angle from a point along a bearing, by the navigator's
// formulas. All angles are in degrees.
func travel(from Point, bearing, angle float64) Point {
	const rad = math.Pi / 180
	sinLat, cosLat := math.Sincos(from.Lat * rad)
	sinB, cosB := math.Sincos(bearing * rad)
	sinA, cosA := math.Sincos(angle * rad)
	up, outward, east := sinLat*cosA+cosLat*sinA*cosB, cosLat*cosA-sinLat*sinA*cosB, sinA*sinB
	return Point{
		math.Atan2(up, math.Hypot(outward, east)) / rad, math.Remainder(from.Lon+math.Atan2(east, outward)/rad, 360),
	}
}

// xy is a point on a plane that touches the Earth. The gnomonic projection
// turns its straight lines into great circles, so plane geometry is an oracle.
type xy struct{ x, y float64 }

func (p xy) onEarth(touch Point) Point {
	return travel(touch, math.Atan2(p.x, p.y)*180/math.Pi, math.Atan(math.Hypot(p.x, p.y))*180/math.Pi)
}

func left(a, b, p xy) bool { return (b.x-a.x)*(p.y-a.y) > (b.y-a.y)*(p.x-a.x) }

func insideRing(ring []xy, p xy) (inside bool) {
	for i, a := range ring {
		if b := ring[(i+1)%len(ring)]; (a.y > p.y) != (b.y > p.y) && left(a, b, p) == (b.y > a.y) {
			inside = !inside
		}
	}
	return inside
}

func crossesItself(ring []xy) bool {
	n := len(ring)
	for i := range n {
		for j := i + 2; j < n && (j+1)%n != i; j++ {
			a, b, c, d := ring[i], ring[i+1], ring[j], ring[(j+1)%n]
			if left(a, b, c) != left(a, b, d) && left(c, d, a) != left(c, d, b) {
				return true
			}
		}
	}
	return false
}

// randomPoint returns a random point, and favours the poles and the date line, where plane geometry fails.
func randomPoint(r *rand.Rand) Point {
	anywhere := Point{r.Float64()*180 - 90, r.Float64()*360 - 180}
	places := []Point{anywhere, anywhere, {anywhere.Lat, 180}, {0, 0}, {90, anywhere.Lon}, {-90, anywhere.Lon}}
	return places[r.IntN(len(places))]
}

func TestPolygonsAgreeWithPlaneGeometry(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var refused, inside int
	for range 3000 {
		touch, size := randomPoint(r), math.Pow(10, r.Float64()*4.5-4) // from 600 m to most of a hemisphere
		random := func() xy { return xy{(r.Float64()*2 - 1) * size, (r.Float64()*2 - 1) * size} }
		ring := make([]xy, 3+r.IntN(13))
		for i := range ring {
			ring[i] = random()
		}
		if r.IntN(3) > 0 { // most rings of many corners cross themselves unless sorted
			slices.SortFunc(ring, func(a, b xy) int { return int(1e9 * (math.Atan2(a.y, a.x) - math.Atan2(b.y, b.x))) })
		}
		if r.IntN(2) == 0 {
			slices.Reverse(ring)
		}
		var corners []Point
		for _, p := range ring {
			corners = append(corners, p.onEarth(touch))
		}
		polygon, err := NewPolygon(corners)
		if (err != nil) != crossesItself(ring) {
			t.Fatalf("%v: the error is %v, but crossing itself is %t", corners, err, crossesItself(ring))
		}
		if err != nil {
			refused++
			continue
		}
		for range 20 {
			p := random()
			at, want := p.onEarth(touch), insideRing(ring, p)
			if polygon.Contains(at) != want || polygon.Contains(Point{-at.Lat, at.Lon + 180}) {
				t.Fatalf("%v: want %t for %v, and false for its antipode", corners, want, at)
			}
			if want {
				inside++
			}
		}
	}
	if refused < 500 || inside < 5000 {
		t.Errorf("only %d rings were refused and %d points inside", refused, inside)
	}
}

func TestInvalidPolygons(t *testing.T) {
	for want, corners := range map[string][]Point{
		"fewer than 3": {{1, 1}, {1, 1}, {2, 2}, {1, 1}},
		"corner 2 of the polygon lies on the edge from corner 3 to 1": {{1, 5}, {2, 5}, {3, 5}},
		"lies on the edge": {{0, 0}, {1, 1}, {2, 0}, {2, 2}, {1, 1}, {0, 2}},
		"from corner 1 to 2 crosses the one from corner 3 to 4": {{0, 0}, {1, 1}, {1, 0}, {0, 1}},
		"opposite each other": {{0, 0}, {0, 180}, {45, 90}},
		"in half":             {{0, 0}, {0, 120}, {0, -120}},
	} {
		if _, err := NewPolygon(corners); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", corners, err, want)
		}
	}
}

func box(t *testing.T, south, north, west, east float64) *Polygon {
	t.Helper()
	closed := []Point{{south, west}, {north, west}, {north, east}, {south, east}, {south, west}}
	polygon, err := NewPolygon(closed)
	if err != nil {
		t.Fatal(err)
	}
	return polygon
}

func TestBoundariesUnionsAndHoles(t *testing.T) {
	area := Union{Holed{box(t, -10, 10, 170, -170), Union{box(t, -5, 5, 175, -175)}}, box(t, -1, 1, 179, -179)}
	for p, want := range map[Point]bool{
		{7, 180}: true, {3, 180}: false, {0, -180}: true, {0, 0}: false, {0, 169.9999}: false,
		{0, 170}: true, {0, -170}: true, {10, 170}: true, {-10, -170}: true, {0, 175}: false,
	} {
		if area.Contains(p) != want {
			t.Errorf("%v: want %t", p, want)
		}
	}
}

func TestArcsAgreeWithNavigation(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	const metresPerDegree = 111195.08
	for range 20000 {
		center, radius, offset, included := randomPoint(r), 100+r.IntN(1<<r.IntN(21)), r.IntN(180), min(r.IntN(200), 179)
		unit, metres := FiveMetres, float64(5*radius)
		if r.IntN(2) == 0 {
			unit, metres = Metres, float64(radius)
		}
		arc, err := NewArc(center, radius, unit, offset, included)
		if err != nil {
			t.Fatal(err)
		}
		bearing, share := r.IntN(360), 0.1+r.Float64()*1.8
		want := share < 1 && (bearing-2*offset+360)%360 < 2*included+2
		p := travel(center, float64(bearing)+0.5, share*metres/metresPerDegree)
		if arc.Contains(p) != want || !arc.Contains(center) {
			t.Fatalf("%+v: want %t for %v, and true for the centre", arc, want, p)
		}
	}
}

func TestInvalidArcs(t *testing.T) {
	for want, codes := range map[string][3]int{
		"radius": {0, 0, 179}, "offset angle 180": {1, 180, 0}, "included angle 255": {1, 0, 255},
	} {
		_, err := NewArc(Point{}, codes[0], Metres, codes[1], codes[2])
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", codes, err, want)
		}
	}
}
