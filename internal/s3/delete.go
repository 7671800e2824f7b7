package s3

import (
	"encoding/xml"
	"fmt"
)

const maxBatch = 1000

func (r *request) deleteObject() error {
	refusals, err := r.store.deleteObjects(r.bucket, []deletion{{r.key, conditionsOf(r.Header, "")}})
	if err != nil {
		return err
	}
	return r.noContent(refusals[0])
}

func (r *request) deleteObjects() error {
	body, err := r.payload()
	if err != nil {
		return err
	}
	batch, err := decode[struct {
		XMLName xml.Name `xml:"Delete"`
		Quiet   bool
		Object  []struct{ Key, VersionId, ETag string }
	}](body)
	if err != nil {
		return err
	}
	if len(batch.Object) == 0 || len(batch.Object) > maxBatch {
		return malformedXML.errorf("the request names %d objects; name 1 to %d", len(batch.Object), maxBatch)
	}
	var deletions []deletion
	for _, o := range batch.Object {
		if err := checkVersion(o.VersionId); err != nil {
			return err
		}
		deletions = append(deletions, deletion{o.Key, conditions{match: o.ETag}})
	}
	r.detail = fmt.Sprintf(": %d keys, from %s", len(deletions), deletions[0].key)
	refusals, err := r.store.deleteObjects(r.bucket, deletions)
	if err != nil {
		return err
	}

	type deleted struct{ Key string }
	type refused struct{ Key, Code, Message string }
	var result struct {
		Deleted []deleted
		Error   []refused
	}
	for i, d := range deletions {
		if refusals[i] != nil {
			f := failureOf(refusals[i])
			result.Error = append(result.Error, refused{d.key, f.name, f.message})
			r.partial = f
		} else if !batch.Quiet {
			result.Deleted = append(result.Deleted, deleted{d.key})
		}
	}
	return reply(r, "DeleteResult", result)
}
