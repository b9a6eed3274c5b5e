import static com.github.tomakehurst.wiremock.client.WireMock.*;

import com.github.tomakehurst.wiremock.client.VerificationException;
import com.github.tomakehurst.wiremock.global.GlobalSettings;
import com.github.tomakehurst.wiremock.stubbing.Scenario;
import java.net.HttpURLConnection;
import java.net.URL;
import java.util.Map;
import java.util.Objects;
import org.wiremock.webhooks.Webhooks;

/** Drives a stub server on the given port with WireMock's own client. The second argument is an upstream to record. */
public class Client {
  static String base;

  static String call(String method, String path) throws Exception {
    var connection = (HttpURLConnection) new URL(base + path).openConnection();
    connection.setRequestMethod(method);
    int status = connection.getResponseCode();
    return status < 400 ? new String(connection.getInputStream().readAllBytes()) : "status " + status;
  }

  static void same(Object actual, Object expected) {
    if (!Objects.equals(actual, expected)) throw new AssertionError(actual + " is not " + expected);
  }

  static void stubbing() throws Exception {
    var first = stubFor(get("/a").willReturn(ok("first")));
    var second = stubFor(get("/a").withMetadata(Map.of("team", "b")).willReturn(okJson("[19.90]")));
    same(call("GET", "/a"), "[19.90]");
    same(findStubsByMetadata(matchingJsonPath("$.team")).size(), 1);
    removeStub(second);
    same(call("GET", "/a"), "first");
    editStub(get("/a").withId(first.getId()).willReturn(ok("edited")));
    same(getSingleStubMapping(first.getId()).getResponse().getBody(), "edited");
    removeAllMappings();
    same(listAllStubMappings().getMappings().size(), 0);
  }

  static void verifying() throws Exception {
    var stub = stubFor(any(urlPathEqualTo("/a")).willReturn(ok()));
    call("DELETE", "/a?n=1");
    verify(1, deleteRequestedFor(urlPathEqualTo("/a")).withQueryParam("n", equalTo("1")));
    same(findAll(getRequestedFor(anyUrl())).size(), 0);
    var event = getAllServeEvents().get(0);
    same(event.getStubMapping().getId(), stub.getId());
    same(event.getTiming().getServeTime() >= 0, true);
    removeServeEvent(event.getId());
    same(getAllServeEvents().size(), 0);
  }

  static void nearMisses() throws Exception {
    stubFor(get("/apple").willReturn(ok()));
    same(call("GET", "/appel"), "status 404");
    same(findUnmatchedRequests().get(0).getUrl(), "/appel");
    same(getAllServeEvents().get(0).getWasMatched(), false);
    same(findNearMissesForAllUnmatched().get(0).getStubMapping().getRequest().getUrl(), "/apple");
    same(findNearMissesFor(findUnmatchedRequests().get(0)).size(), 1);
    try {
      verify(getRequestedFor(urlEqualTo("/apple")));
      throw new IllegalStateException("a request that never came was verified");
    } catch (VerificationException expected) {
      same(expected.getMessage().contains("/appel"), true);
    }
  }

  static void scenarios() throws Exception {
    stubFor(get("/a").inScenario("s").whenScenarioStateIs(Scenario.STARTED).willSetStateTo("two").willReturn(ok("1")));
    stubFor(get("/a").inScenario("s").whenScenarioStateIs("two").willReturn(ok("2")));
    same(call("GET", "/a") + call("GET", "/a"), "12");
    same(getAllScenarios().get(0).getState(), "two");
    resetScenario("s");
    same(call("GET", "/a"), "1");
    resetAllScenarios();
    setScenarioState("s", "two");
    same(call("GET", "/a"), "2");
  }

  static void recording(String upstream) throws Exception {
    startRecording(upstream);
    same(getRecordingStatus().getStatus().name(), "Recording");
    call("GET", "/live");
    same(stopRecording().getStubMappings().get(0).getRequest().getUrl(), "/live");
    same(call("GET", "/live"), "\"/live\"");
    removeAllMappings();
  }

  static void snapshots(String upstream) throws Exception {
    stubFor(any(anyUrl()).willReturn(aResponse().proxiedFrom(upstream)));
    call("GET", "/one");
    call("GET", "/two");
    var spec = recordSpec().onlyRequestsMatching(getRequestedFor(urlEqualTo("/two"))).captureHeader("Accept");
    spec.makeStubsPersistent(false).extractTextBodiesOver(1000).matchRequestBodyWithEqualToJson();
    same(snapshotRecord(spec).size(), 1);
    same(snapshotRecord().size(), 2);
    removeAllMappings();
  }

  static void settings() {
    setGlobalFixedDelay(1);
    same(getSettings().getFixedDelay(), 1);
    updateSettings(GlobalSettings.builder().build());
    same(getSettings().getFixedDelay(), null);
  }

  static void webhooks() throws Exception {
    var webhook = Webhooks.webhook().withMethod("PUT").withUrl(base + "/b/{{originalRequest.query.n}}").withFixedDelay(1);
    stubFor(get(urlPathEqualTo("/a")).willReturn(ok()).withServeEventListener("webhook", webhook));
    call("GET", "/a?n=7");
    for (int tries = 0; tries < 500 && getAllServeEvents().size() < 2; tries++) Thread.sleep(20);
    verify(putRequestedFor(urlEqualTo("/b/7")));
  }

  interface Step {
    void run() throws Exception;
  }

  public static void main(String[] arguments) throws Exception {
    base = "http://127.0.0.1:" + arguments[0];
    configureFor("127.0.0.1", Integer.parseInt(arguments[0]));
    Step[] steps = {
      Client::stubbing, Client::verifying, Client::nearMisses, Client::scenarios,
      () -> recording(arguments[1]), () -> snapshots(arguments[1]), Client::settings, Client::webhooks,
    };
    for (Step step : steps) {
      reset();
      step.run();
    }
    System.out.println("all passed");
  }
}
