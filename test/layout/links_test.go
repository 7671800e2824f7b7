package layout

import (
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func pages(t *testing.T) []string {
	manual, err := fs.Glob(checkout, "docs/*.md")
	if err != nil || len(manual) == 0 {
		t.Fatalf("found no pages: %v", err)
	}
	return append(manual, "README.md", "CONTRIBUTING.md")
}

// anchors lists the fragments that lead to a page's headings.
func anchors(page string) []string {
	dropped := regexp.MustCompile(`[^\w -]`)
	var all []string
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(page, -1) {
		all = append(all, strings.ReplaceAll(dropped.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-"))
	}
	return all
}

func TestLinksLeadSomewhere(t *testing.T) {
	link := regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`)
	readme := read(t, "README.md")
	for _, page := range pages(t) {
		if page != "README.md" && !strings.Contains(readme, "]("+page+")") {
			t.Errorf("the README does not lead to %s", page)
		}
		for _, match := range link.FindAllStringSubmatch(read(t, page), -1) {
			file, fragment := match[1], match[2]
			target := page
			if file != "" {
				target = path.Join(path.Dir(page), file)
			}
			_, err := fs.Stat(checkout, target)
			if err != nil || fragment != "" && !slices.Contains(anchors(read(t, target)), fragment) {
				t.Errorf("%s: %s leads nowhere", page, match[0][1:])
			}
		}
	}
}
