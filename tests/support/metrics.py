"""Reading a daemon's Prometheus metrics."""

from http.client import HTTPConnection

from prometheus_client.parser import text_string_to_metric_families


def scrape(port):
    web = HTTPConnection("127.0.0.1", port)
    web.request("GET", "/metrics")
    families = text_string_to_metric_families(web.getresponse().read().decode())
    web.close()
    return [sample for family in families for sample in family.samples]


def value(samples, name, **labels):
    (found,) = (s.value for s in samples if s.name == name and labels.items() <= s.labels.items())
    return found
